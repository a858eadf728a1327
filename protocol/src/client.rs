//! The HTTP client for calls inside a cluster.
//!
//! It is hyper's, and not reqwest, whose URL parser alone would add some thirty crates to the
//! public library. It follows no redirect and uses no proxy, so a token reaches only the address
//! that it was meant for.

use std::error::Error;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use epochring_runtime::clock::timeout;
use epochring_runtime::transport::{Body, NoAnswer, Response, Transport};
use futures_util::future::BoxFuture;
use http::header::AUTHORIZATION;
use http::{HeaderValue, StatusCode, Uri};
use http_body_util::BodyExt;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tower_service::Service;

use crate::credentials::Credentials;
use crate::tls;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Shorter than a server's usual timeout, so that nothing is sent on a connection that it closes.
pub(crate) const IDLE_MAX: Duration = Duration::from_secs(30);

/// Three probes at this distance find a machine that has gone while a long call waits for it.
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(15);

/// Keepalive probes are not sent while data is unacknowledged, so this finds such a machine then.
#[cfg(target_os = "linux")]
const UNACKNOWLEDGED_MAX: Duration = Duration::from_secs(30);

type Https = HttpsConnector<HttpConnector>;

/// Applies the connect timeout to the name lookup and the TLS handshake too. A request to a frozen
/// server then fails as never sent, and may safely go to another.
#[derive(Clone)]
struct Connector(Https);

impl Service<Uri> for Connector {
    type Response = <Https as Service<Uri>>::Response;
    type Error = <Https as Service<Uri>>::Error;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = self.0.call(uri);
        Box::pin(async { timeout(CONNECT_TIMEOUT, connecting).await? })
    }
}

struct Http {
    client: Client<Connector, Body>,
    authorization: Option<HeaderValue>,
}

/// A client that sends this process's token.
pub fn transport() -> Arc<dyn Transport> {
    transport_as(&Credentials::adopted().unwrap_or_default())
}

pub fn transport_as(credentials: &Credentials) -> Arc<dyn Transport> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    // This one is divided among a name's addresses, so that each gets a turn.
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(KEEPALIVE_PERIOD));
    tcp.set_keepalive_interval(Some(KEEPALIVE_PERIOD));
    tcp.set_keepalive_retries(Some(3));
    #[cfg(target_os = "linux")]
    tcp.set_tcp_user_timeout(Some(UNACKNOWLEDGED_MAX));
    let tls = tls::cluster_config(credentials.authority.as_ref());
    let client = Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_MAX)
        .build(Connector(HttpsConnector::from((tcp, tls))));
    Arc::new(Http { client, authorization: credentials.authorization.clone() })
}

impl Transport for Http {
    fn send(&self, mut request: http::Request<Body>) -> BoxFuture<'_, Result<Response, NoAnswer>> {
        request.headers_mut().extend(self.authorization.clone().map(|it| (AUTHORIZATION, it)));
        Box::pin(async {
            let response = self.client.request(request).await;
            let response = response.map_err(|error| NoAnswer {
                cause: cause(&error),
                was_sent: !error.is_connect(),
            })?;
            let broken = |error| NoAnswer { cause: cause(&error), was_sent: true };
            Ok(response.map(|body| body.map_err(broken).boxed_unsync()))
        })
    }
}

/// Checks `http://host:port` or `https://host:port`, and returns it in one spelling. No scheme
/// means `http`.
pub fn parse_url(text: &str) -> Result<String, String> {
    if text.contains('@') {
        return Err("an address holds no token; put that in EPOCHRING_TOKEN".into());
    }
    origin(&text.trim().to_ascii_lowercase())
        .ok_or_else(|| format!("{text:?} is not an address such as http://127.0.0.1:8098"))
}

fn origin(text: &str) -> Option<String> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
    let (_, usual_port) = [("http", 80), ("https", 443)].into_iter().find(|it| it.0 == scheme)?;
    let uri = format!("{scheme}://{rest}").parse::<Uri>().ok().filter(|uri| uri.path() == "/")?;
    let host = uri.host().filter(|host| !host.is_empty())?;
    let port = match uri.authority()?.as_str().strip_prefix(host)? {
        "" | ":" => usual_port,
        port => port.strip_prefix(':')?.parse::<u16>().ok()?,
    };
    let port = if port == usual_port { String::new() } else { format!(":{port}") };
    Some(format!("{scheme}://{host}{port}"))
}

/// The root cause of a failed request, without the layers that wrap it.
pub(crate) fn cause(mut root: &dyn Error) -> String {
    while let Some(source) = root.source() {
        root = source;
    }
    match root.to_string() {
        text if text == "deadline has elapsed" => NoAnswer::timed_out().cause,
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

/// If a daemon refused this client's credentials, returns the reason and what to do about it.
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

#[cfg(test)]
mod tests {
    use epochring_runtime::transport::Request;

    use super::*;

    #[tokio::test]
    async fn a_request_whose_handshake_stalls_counts_as_never_sent() {
        let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let request = Request::get(format!("https://{}", frozen.local_addr().unwrap()));
        let failure = request.send(&*transport(), Duration::from_secs(60)).await.unwrap_err();
        assert_eq!((&*failure.cause, failure.was_sent), ("timed out", false));
    }

    #[test]
    fn an_address_has_one_spelling() {
        for (typed, full) in [
            ("Node-1:8098", "http://node-1:8098"),
            ("HTTPS://a.example:443/", "https://a.example"),
            ("http://[::1]:8098", "http://[::1]:8098"),
        ] {
            assert_eq!(parse_url(typed).as_deref(), Ok(full));
        }
        for wrong in ["", "ftp://a", "a:99999", "a:port", "a/path", ":8098", "a b", "me:pw@a"] {
            assert!(parse_url(wrong).is_err(), "{wrong}");
        }
    }
}
