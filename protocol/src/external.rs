//! HTTP clients for servers outside the cluster: S3, Riak, webhooks and downloads.
//!
//! None of them sends our token. They trust the system's certificates, or those in `SSL_CERT_FILE`,
//! and also the cluster's own authority.

use std::time::Duration;

use epochring_runtime::transport::{Answer, Link, NoAnswer};
use http_body_util::BodyExt;
use reqwest::{Client, ClientBuilder, RequestBuilder, redirect};

use crate::client::{self, CONNECT_TIMEOUT, IDLE_MAX};
use crate::tls;

/// The settings that all external clients share.
pub fn builder(connect_timeout: Duration) -> ClientBuilder {
    let builder = Client::builder().connect_timeout(connect_timeout);
    builder.tls_backend_preconfigured(tls::external_config())
}

/// For a server that is as near as a cluster. It uses no proxy, and follows no redirect.
pub fn direct_client() -> Client {
    builder(CONNECT_TIMEOUT)
        .no_proxy()
        .redirect(redirect::Policy::none())
        .pool_idle_timeout(IDLE_MAX)
        .build()
        .expect("a client without proxies, whose TLS is set up, has nothing that can fail")
}

/// For downloads. It gives up once nothing has come for `silence`.
pub fn download_client(silence: Duration) -> reqwest::Result<Client> {
    builder(silence).read_timeout(silence).build()
}

/// For uploads, which a [`Link`] times. It follows no redirect, since a post that became a `GET`
/// would seem delivered.
pub fn upload_client(connect_timeout: Duration) -> reqwest::Result<Client> {
    builder(connect_timeout).redirect(redirect::Policy::none()).build()
}

/// Sends a request and reads its answer, until that has `bytes_max` or more. The server may be
/// silent for `silence` once it has the request, and for as long within its answer.
pub async fn exchange(
    link: &Link,
    request: RequestBuilder,
    silence: Duration,
    bytes_max: usize,
) -> Result<Answer, NoAnswer> {
    let (client, request) = request.build_split();
    let request = request.map_err(no_answer)?;
    let bytes = request.body().and_then(|body| body.as_bytes()).map_or(0, <[u8]>::len);
    let sent = link.upload(bytes as u64, silence, client.execute(request)).await;
    let response = http::Response::from(sent.ok_or_else(NoAnswer::timed_out)?.map_err(no_answer)?);
    Answer::read(response.map(|body| body.map_err(no_answer)), silence, bytes_max).await
}

fn no_answer(error: reqwest::Error) -> NoAnswer {
    NoAnswer { was_sent: !error.is_connect(), cause: cause(&error.without_url()) }
}

/// The root cause of a failed request, without the layers that wrap it.
pub fn cause(error: &reqwest::Error) -> String {
    if error.is_timeout() { NoAnswer::timed_out().cause } else { client::cause(error) }
}
