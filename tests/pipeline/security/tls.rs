//! TLS on every port and in every client, under a private authority.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::task::AbortOnDropHandle;

use crate::support::*;

const HOST: &str = "127.0.0.1";

#[allow(deprecated, reason = "it is the one that the product has")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: TempDir,
}

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("test {}", fastrand::u64(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, dir: tempfile::tempdir().unwrap() };
        fs::write(authority.path("ca"), authority.issuer.pem()).unwrap();
        authority.renew(HOST);
        authority
    }

    fn path(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }

    fn issue(&self, host: &str) -> (rcgen::Certificate, KeyPair) {
        let (params, key) =
            (CertificateParams::new([host.to_owned()]), KeyPair::generate().unwrap());
        (params.unwrap().signed_by(&key, &self.issuer).unwrap(), key)
    }

    fn renew(&self, host: &str) {
        let (certificate, key) = self.issue(host);
        fs::write(self.path("key"), key.serialize_pem()).unwrap();
        fs::write(self.path("cert"), certificate.pem()).unwrap();
    }

    fn flags(&self) -> [String; 3] {
        ["ca", "cert", "key"].map(|name| format!("--tls-{name}={}", self.path(name)))
    }

    async fn secure(
        &self,
        stream: TcpStream,
        host: &'static str,
    ) -> std::io::Result<TlsStream<TcpStream>> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        TlsConnector::from(Arc::new(config)).connect(host.try_into().unwrap(), stream).await
    }

    /// Takes TLS for a server that has none, and returns its own address.
    async fn front(&self, behind: &str) -> (String, AbortOnDropHandle<()>) {
        let (certificate, key) = self.issue(HOST);
        let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth();
        let config = config.with_single_cert(vec![certificate.into()], key).unwrap();
        let (acceptor, behind) =
            (TlsAcceptor::from(Arc::new(config)), behind.replace("http://", ""));
        let listener = TcpListener::bind((HOST, 0)).await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let serve = async move {
            loop {
                let (stream, _) = listener.accept().await.unwrap();
                stream.set_nodelay(true).unwrap();
                let (secured, plain) =
                    (acceptor.accept(stream), TcpStream::connect(behind.clone()));
                tokio::spawn(async move {
                    tokio::io::copy_bidirectional(&mut secured.await?, &mut plain.await?).await
                });
            }
        };
        (address, AbortOnDropHandle::new(tokio::spawn(serve)))
    }
}

#[tokio::test]
async fn the_main_job_runs_over_tls_and_each_wrong_client_is_told_why() {
    let authority = Authority::new();
    let [ca, certificate, key] = authority.flags();
    let mut cluster = Cluster::with_tokens(&[&ca, &certificate, &key]).await;
    let order =
        async |role, line: &str, input| cluster.run_as(role, &format!("{line} {ca}"), input).await;
    order("develop", "substream add s --jq .n", "").await.lines();
    order("send", "send --ack stored", r#"{"n":1}"#).await.lines();
    assert_eq!(order("read", "read --substream s --fallback wait", "").await.lines(), ["1"]);
    let public = [&cluster.urls, &cluster.relocator.http, &cluster.console()];
    assert!(public.iter().flat_map(|it| it.split(',')).all(|url| url.starts_with("https://")));

    let plain = format!("read --cluster {}", cluster.urls.replace("https", "http"));
    let other = Authority::new();
    for (line, words) in [
        ("read".to_owned(), "EPOCHRING_TLS_CA"),
        (format!("read {}", other.flags()[0]), "from no authority that is known"),
        (plain, "takes only TLS"),
        (
            format!("read --cluster {}", cluster.url_of("companion").replace("http", "https")),
            "takes no TLS",
        ),
        (
            format!("read {ca} --cluster {}", cluster.urls.replace(HOST, "localhost")),
            "not valid for name",
        ),
    ] {
        let refused = cluster.run_as("read", &line, "").await;
        assert!(refused.complaint().contains(words), "{line}: {refused:?}");
    }

    let mut link = Link::to(&cluster).await;
    assert!(link.sign_in(&token("read")).await.unwrap().contains("STARTTLS first"));
    assert_eq!(link.ask(255, &[]).await.0, 255);
    let mut link = Link(authority.secure(link.0, HOST).await.unwrap());
    assert_eq!([link.sign_in(&token("read")).await, link.failure(7, &[]).await], [None, None]);

    // What has arrived by TLS when the relocator stops is kept, and what came without it is not.
    let to_relocator = async || TcpStream::connect(&cluster.relocator.udp).await.unwrap();
    to_relocator().await.write_all(b"{\"n\":9}\n").await.unwrap();
    let mut sender = authority.secure(to_relocator().await, HOST).await.unwrap();
    sender.write_all(b"{\"n\":2}\n").await.unwrap();
    let read = async || Some(order("read", "read", "").await.lines()).filter(|it| it.len() > 1);
    eventually("the first is stored", read).await;
    sender.write_all(b"{\"n\":3}\n").await.unwrap();
    cluster.stop().await;
    cluster.resume().await;
    assert_eq!(numbers(&cluster.order("read").await), [1, 2, 3]);
}

#[tokio::test]
async fn up_says_at_once_why_it_does_not_trust_its_own_certificate() {
    let authority = Authority::new();
    let (flags, dir) = (authority.flags(), format!("--dir={}", authority.path("data")));
    let complaint = async |flags: &[String]| {
        let mut up = epochring(&["up", "--free-ports", "--nodes=1", "--log=error", &dir]);
        run(up.args(flags), b"").await.complaint().to_owned()
    };
    assert!(complaint(&flags[1..]).await.contains("name that with --tls-ca"));

    let with_mark = |pem: String| format!("\u{feff}{}", pem.replace('\n', "\r\n"));
    fs::write(authority.path("cert"), with_mark(authority.issuer.pem())).unwrap();
    fs::write(authority.path("key"), with_mark(authority.issuer.key().serialize_pem())).unwrap();
    assert!(complaint(&flags).await.contains("is an authority's own"));
    assert_eq!(fs::metadata(authority.path("data")).unwrap().mode() & 0o7, 0);
}

#[tokio::test]
async fn a_renewed_certificate_is_shown_without_a_restart() {
    let authority = Authority::new();
    let [ca, certificate, key] = authority.flags();
    let cluster = Cluster::start(&["--nodes=1", &ca, &certificate, &key]).await;
    let handshake = async |host| {
        let stream = TcpStream::connect(cluster.console().replace("https://", "")).await.unwrap();
        authority.secure(stream, host).await.ok()
    };
    assert!(handshake(HOST).await.is_some() && handshake("new.example").await.is_none());
    authority.renew("new.example");
    eventually("it has the new name", async || handshake("new.example").await).await;

    fs::write(authority.path("key"), KeyPair::generate().unwrap().serialize_pem()).unwrap();
    let refused = cluster.run(&["node", &certificate, &key]).await;
    assert!(refused.complaint().contains("cannot serve as the key of"), "{refused:?}");
}

#[tokio::test]
async fn riak_and_sinks_are_reached_by_tls_and_never_shown_our_secret() {
    let (authority, (_riak, backing)) = (Authority::new(), Riak::start().await);
    let (front, shown) = (backing.front.as_ref().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let (to_riak, to_webhook) = (shown.clone(), shown.clone());
    front.fail(move |request| {
        to_riak.lock().unwrap().push(("riak", request.header("authorization").map(String::from)));
        None
    });
    let webhook = Server::start(move |_, headers, _| {
        let authorization = headers.get("authorization").map(|it| format!("{it:?}"));
        to_webhook.lock().unwrap().push(("webhook", authorization));
        (200, String::new())
    })
    .await;
    let (_reserved, carbon_at) = free_address();
    let carbon = Carbon::start(carbon_at).await;
    let [riak, webhook, graphite] = [
        authority.front(&front.url).await,
        authority.front(&webhook.url).await,
        authority.front(&carbon_at.to_string()).await,
    ];
    let (ca, secret) = (authority.path("ca"), token("cluster"));
    let env = [
        ("EPOCHRING_TLS_CA", &*ca),
        ("EPOCHRING_SECRET", &secret),
        ("EPOCHRING_TOKEN", &secret),
        ("EPOCHRING_RIAK_USER", "u"),
        ("EPOCHRING_RIAK_PASSWORD", "p"),
    ];
    let cluster = Cluster::start_with(&[&format!("--store=riak+tls://{}", riak.0)], &env).await;
    for line in [
        "graph add g".to_owned(),
        format!("sink add c --graphite tls://{} --every 1s", graphite.0),
        format!("sink add w --webhook https://{}", webhook.0),
        "send --ack stored".to_owned(),
    ] {
        run(cluster.command(&Vec::from_iter(line.split(' '))).envs(env), b"{}").await.lines();
    }
    carbon.points(1.0).await;
    let is_heard = || shown.lock().unwrap().iter().any(|it| it.0 == "webhook");
    eventually("the webhook is called", async || is_heard().then_some(())).await;
    let mut shown = sorted(shown.lock().unwrap().clone());
    shown.dedup();
    assert_eq!(shown, [("riak", Some("Basic dTpw".into())), ("webhook", None)]);
}
