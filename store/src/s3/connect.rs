//! A client for `s3://bucket/prefix`, from the address and the `AWS_*` variables.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use epochring_protocol::external;
use epochring_runtime::transport::Link;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use reqwest::Url;

use crate::StoreError;
use crate::address::S3_SCHEME;

/// Leaves most of an object's name to its key.
const PREFIX_BYTES_MAX: usize = 256;

/// A write of a thousand objects starts again if one fails for good, so each gets many attempts.
const RETRIES_MAX: usize = 12;
const BACKOFF: BackoffConfig = BackoffConfig {
    init_backoff: Duration::from_millis(25),
    max_backoff: Duration::from_secs(1),
    base: 2.0,
};

/// The sources of credentials, each with the settings that it needs. Unless one is complete, the
/// library asks the cloud's metadata service.
const SOURCES_OF_KEYS: [&[Key]; 4] = [
    &[Key::AccessKeyId, Key::SecretAccessKey],
    &[Key::WebIdentityTokenFile, Key::RoleArn],
    &[Key::ContainerCredentialsRelativeUri],
    &[Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile],
];

/// The objects under one prefix of one bucket.
#[derive(Debug)]
pub struct Location {
    /// For the whole bucket.
    pub client: AmazonS3,
    /// It may be empty.
    pub prefix: Path,
    pub(super) bucket: String,
    pub(super) endpoint: String,
}

impl Location {
    /// Parses `s3://bucket/prefix?endpoint=URL&region=NAME&keys=instance`, where all after the
    /// bucket is optional. A request fails once nothing has arrived for the given time.
    pub fn new(
        address: &str,
        variables: &[(String, String)],
        silence_max: Duration,
    ) -> Result<Self, StoreError> {
        let rest = address.strip_prefix(S3_SCHEME).unwrap_or(address);
        let (path, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !bucket.starts_with(char::is_alphanumeric) || !bucket.chars().all(is_plain) {
            // The error does not quote the address, which may contain credentials.
            return Err(StoreError::Unusable("an address on S3 is s3://bucket/prefix".into()));
        }
        let bad = |cause: &str| StoreError::Unusable(format!("{S3_SCHEME}{path}: {cause}"));
        let prefix = Path::parse(prefix).ok().filter(|it| it.as_ref().len() <= PREFIX_BYTES_MAX);
        let prefix = prefix.ok_or_else(|| {
            bad(&format!("a prefix is a plain path of at most {PREFIX_BYTES_MAX} bytes"))
        })?;

        let mut builder = AmazonS3Builder::new();
        for (name, value) in variables.iter().filter(|(_, value)| !value.is_empty()) {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
        }
        let mut may_ask_instance = false;
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("endpoint", url)) => builder = builder.with_config(Key::S3Endpoint, url),
                Some(("region", name)) => builder = builder.with_region(name),
                Some(("keys", "instance")) => may_ask_instance = true,
                _ => {
                    return Err(bad("the options are endpoint=URL, region=NAME and keys=instance"));
                }
            }
        }
        if !may_ask_instance {
            check_keys(&builder).map_err(|cause| bad(&cause))?;
        }
        let setting = |key| builder.get_config_value(&key);
        let region = setting(Key::Region).unwrap_or("us-east-1".into());
        let endpoint = setting(Key::S3Endpoint).or(setting(Key::Endpoint));
        let endpoint = endpoint.unwrap_or(format!("https://s3.{region}.amazonaws.com"));
        // The library panics on what does not fit a URL or a header.
        let is_word = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
        let is_http = |url: Url| ["http", "https"].contains(&url.scheme()) && url.has_host();
        let is_url =
            Url::parse(&endpoint).is_ok_and(is_http) && http::Uri::try_from(&endpoint).is_ok();
        if !region.chars().all(is_plain) {
            return Err(bad(&format!("{region:?} is not a region such as us-east-1")));
        } else if !is_url {
            let cause = format!("the endpoint {endpoint:?} is not a URL such as https://host");
            return Err(bad(&cause));
        } else if ![Key::AccessKeyId, Key::Token].map(setting).iter().flatten().all(is_word) {
            return Err(bad("the key's id or its token holds a space or a line break"));
        }

        let transport = Transport::new(silence_max).map_err(|error| bad(&format!("{error:#}")))?;
        let retry_timeout = 3 * silence_max;
        let retry = RetryConfig { backoff: BACKOFF, max_retries: RETRIES_MAX, retry_timeout };
        let builder = builder.with_bucket_name(bucket).with_retry(retry);
        let client = builder.with_http_connector(transport).build();
        let client = client.map_err(|error| bad(&error.to_string()))?;
        Ok(Self { client, prefix, bucket: bucket.to_owned(), endpoint })
    }

    /// One line for a request that failed, in the place of the library's page of XML.
    pub fn explain(&self, error: &object_store::Error) -> StoreError {
        use StoreError::{Down, Unusable};
        let (Self { bucket, endpoint, .. }, text) = (self, error.to_string());
        let status = text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3));
        let code = code_in(&text).or(status).unwrap_or_default();
        let mut root: &dyn std::error::Error = error;
        while let Some(source) = root.source() {
            root = source;
        }
        match status.and_then(|status| status.parse().ok()) {
            _ if code == NO_BUCKET => {
                Unusable(format!("there is no bucket {bucket} at {endpoint}; create it"))
            }
            Some(401 | 403) => Unusable(format!(
                "{endpoint} refuses these keys for the bucket {bucket} ({code}); check \
                 AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )),
            _ if code == "AuthorizationHeaderMalformed" || text.contains("without LOCATION") => {
                Unusable(format!("the bucket {bucket} is in another region; set AWS_REGION"))
            }
            Some(300..=407 | 410..=428) if code != "RequestTimeout" => {
                Unusable(format!("{endpoint} refuses a request to {bucket} ({code})"))
            }
            Some(_) => Down(format!("{endpoint} cannot serve this now ({code})")),
            None => {
                let cause = root.to_string();
                let cause = cause.lines().next().unwrap_or_default();
                Down(format!("S3 does not answer at {endpoint} ({cause})"))
            }
        }
    }
}

fn check_keys(builder: &AmazonS3Builder) -> Result<(), String> {
    let is_set = |key: &&Key| builder.get_config_value(key).is_some();
    if SOURCES_OF_KEYS.iter().any(|source| source.iter().all(|key| is_set(&key))) {
        return Ok(());
    }
    let half_set = SOURCES_OF_KEYS
        .iter()
        .find_map(|source| source.iter().find(is_set).zip(source.iter().find(|it| !is_set(it))));
    let variable = |key: &Key| key.as_ref().to_uppercase();
    Err(match half_set {
        Some((set, unset)) => {
            format!("{} is set, and needs {} too", variable(set), variable(unset))
        }
        None => "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add ?keys=instance for the \
                 role of an EC2 instance"
            .into(),
    })
}

const NO_BUCKET: &str = "NoSuchBucket";

/// Whether an error says only that one object is not there, or that none can have its name. A
/// missing bucket is a 404 too.
pub(super) fn is_absence(error: &object_store::Error) -> bool {
    matches!(code_in(&error.to_string()), Some("NoSuchKey" | "XMinioInvalidObjectName"))
}

/// The library keeps S3's answer only as text.
fn code_in(text: &str) -> Option<&str> {
    let code = text.split_once("<Code>")?.1.split_once("</Code>")?.0;
    code.chars().all(|c| c.is_ascii_alphanumeric() || c == '.').then_some(code)
}

/// The HTTP client that the S3 library is given. Its TLS needs no provider to be installed for the
/// whole process, and its uploads get the time that their link needs.
#[derive(Debug, Clone)]
struct Transport {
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
