//! The HTTP client that the S3 library is given. Its TLS needs no provider to be installed for the
//! whole process, and its uploads get the time that their link needs.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use epochring_protocol::external;
use epochring_runtime::transport::Link;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

#[derive(Debug, Clone)]
pub(super) struct Transport {
    downloads: reqwest::Client,
    uploads: reqwest::Client,
    link: Arc<Link>,
    silence_max: Duration,
}

impl Transport {
    pub fn new(silence_max: Duration) -> reqwest::Result<Self> {
        let (downloads, uploads) =
            (external::download_client(silence_max)?, external::upload_client(silence_max)?);
        Ok(Self { downloads, uploads, link: Arc::default(), silence_max })
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let bytes = request.body().content_length() as u64;
        if bytes == 0 {
            return self.downloads.call(request).await;
        }
        let upload = async {
            let (head, body) = self.uploads.call(request).await?.into_parts();
            Ok(HttpResponse::from_parts(head, body.bytes().await?.into()))
        };
        let timed_out = || HttpError::new(HttpErrorKind::Timeout, io::Error::other("timed out"));
        self.link.upload(bytes, self.silence_max, upload).await.ok_or_else(timed_out)?
    }
}
