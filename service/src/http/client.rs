//! Clients of the cluster's own processes, and of addresses outside it.

use std::error::Error;
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderMap};
use reqwest::{Client, ClientBuilder, StatusCode, Url, redirect};

use crate::access::Credentials;
use crate::tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Shorter than a server's usual patience, so that nothing is sent on a connection that it closes.
const IDLE_MAX: Duration = Duration::from_secs(30);

/// A client for calls inside a cluster, which shows this process's token.
pub fn client(timeout: Duration) -> Client {
    client_as(&Credentials::adopted().unwrap_or_default(), timeout)
}

/// The same with other credentials.
pub fn client_as(credentials: &Credentials, timeout: Duration) -> Client {
    let token = credentials.authorization.clone().map(|token| (AUTHORIZATION, token));
    let builder = Client::builder().default_headers(HeaderMap::from_iter(token));
    direct(
        builder.tls_backend_preconfigured(tls::cluster_config(credentials.authority.as_ref())),
        timeout,
    )
}

/// For a store that is as near as a cluster, and must not learn our token.
pub fn direct_client(timeout: Duration) -> Client {
    direct(Client::builder().tls_backend_preconfigured(tls::outside_config()), timeout)
}

fn direct(builder: ClientBuilder, timeout: Duration) -> Client {
    builder
        .no_proxy()
        .redirect(redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_MAX)
        .timeout(timeout)
        .build()
        .expect("a client without proxies, whose TLS is set up, has nothing that can fail")
}

/// A client for addresses that a user gave. It trusts the system's certificates, or those in
/// `SSL_CERT_FILE`, and gives up once nothing has come for `patience`.
pub fn outside_client(patience: Duration) -> reqwest::Result<Client> {
    outside(patience).read_timeout(patience).build()
}

/// An [`outside_client`] for uploads, which a [`Link`](super::Link) times. It follows no redirect,
/// since a post that became a `GET` would seem delivered.
pub fn posting_client(connect_timeout: Duration) -> reqwest::Result<Client> {
    outside(connect_timeout).redirect(redirect::Policy::none()).build()
}

fn outside(connect_timeout: Duration) -> ClientBuilder {
    let builder = Client::builder().connect_timeout(connect_timeout);
    builder.tls_backend_preconfigured(tls::outside_config())
}

/// Checks `http://host:port` or `https://host:port`, and returns it in full. No scheme means `http`.
pub fn parse_url(text: &str) -> Result<String, String> {
    if text.contains('@') {
        return Err("an address holds no token; put that in EPOCHRING_TOKEN".into());
    }
    let full = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    match Url::parse(&full) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.path() == "/" => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err(format!("{text:?} is not an address such as http://127.0.0.1:8098")),
    }
}

/// The root cause of a failed request, without the layers that wrap it.
pub fn cause(error: &reqwest::Error) -> String {
    if error.is_timeout() {
        return "timed out".into();
    }
    let mut root: &dyn Error = error;
    while let Some(source) = root.source() {
        root = source;
    }
    match root.to_string() {
        text if text.contains("UnknownIssuer") || text.contains("No CA certificates") => {
            "its certificate is from no authority that is known here; name that with --tls-ca or \
             EPOCHRING_TLS_CA"
                .into()
        }
        text if text.contains("CaUsedAsEndEntity") => {
            "its certificate is an authority's own; give it one with basicConstraints=CA:false"
                .into()
        }
        text if text.contains("InvalidContentType") => "it takes no TLS; use http://".into(),
        text => text,
    }
}

/// Why one of our daemons has turned this client away, if it has, and what would help.
pub fn denial(status: StatusCode, body: &[u8]) -> Option<String> {
    let advice = match status {
        StatusCode::UNAUTHORIZED => {
            "; give yours in EPOCHRING_TOKEN or with --token-file, or a daemon its --secret-file"
        }
        StatusCode::FORBIDDEN | StatusCode::UPGRADE_REQUIRED => "",
        _ => return None,
    };
    let answer = serde_json::from_slice::<serde_json::Value>(body).ok()?;
    Some(format!("{}{advice}", answer["error"].as_str()?))
}
