use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

/// A proxy whose connections share one rate on the way to a server.
pub struct SlowLink {
    pub address: String,
    uploaded: Arc<AtomicU64>,
    _listens: AbortOnDropHandle<()>,
}

impl SlowLink {
    /// `server` is `host:port`.
    pub async fn to(server: &str, bytes_per_second: u32) -> Self {
        let (listener, server) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), server.to_owned());
        let (address, uploaded) = (listener.local_addr().unwrap().to_string(), Arc::default());
        let link = (Arc::new(Mutex::new(Instant::now())), Arc::clone(&uploaded), bytes_per_second);
        let listening = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                connections.spawn(carry(
                    listener.accept().await.unwrap().0,
                    server.clone(),
                    link.clone(),
                ));
            }
        });
        Self { address, uploaded, _listens: AbortOnDropHandle::new(listening) }
    }

    pub fn uploaded(&self) -> u64 {
        self.uploaded.load(Relaxed)
    }
}

async fn carry(
    mut client: TcpStream,
    server: String,
    (free_from, uploaded, rate): (Arc<Mutex<Instant>>, Arc<AtomicU64>, u32),
) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    server.set_nodelay(true).and(client.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let up = async {
        let mut piece = [0; 4096];
        while let bytes @ 1.. = from_client.read(&mut piece).await? {
            let arrival = {
                let mut free_from = free_from.lock().await;
                *free_from =
                    Instant::now().max(*free_from) + Duration::from_secs(bytes as u64) / rate;
                *free_from
            };
            sleep_until(arrival).await;
            uploaded.fetch_add(bytes as u64, Relaxed);
            to_server.write_all(&piece[..bytes]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = up => ended,
        ended = io::copy(&mut from_server, &mut to_client) => ended.map(drop),
    }
}
