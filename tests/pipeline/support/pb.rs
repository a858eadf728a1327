//! Riak's protocol buffers, byte by byte.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Cluster, within_timeout};

pub struct Link<S = TcpStream>(pub S);

/// A field of fewer than 128 bytes.
pub fn field(number: u8, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&[number << 3 | 2, bytes.as_ref().len() as u8], bytes.as_ref()].concat()
}

impl Link {
    pub async fn to(cluster: &Cluster) -> Self {
        let address = &cluster.processes("node")[0]["pb"];
        Self(TcpStream::connect(address.as_str().unwrap()).await.unwrap())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Link<S> {
    pub async fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut frame = vec![0; within_timeout(self.0.read_u32()).await.unwrap() as usize];
        self.0.read_exact(&mut frame).await.unwrap();
        (frame[0], frame.split_off(1))
    }

    pub async fn ask(&mut self, code: u8, fields: &[Vec<u8>]) -> (u8, Vec<u8>) {
        let message = fields.concat();
        let frame = [&(message.len() as u32 + 1).to_be_bytes()[..], &[code], &message].concat();
        self.0.write_all(&frame).await.unwrap();
        self.receive().await
    }

    /// The text of the failure that a request gets, if it gets one.
    pub async fn failure(&mut self, code: u8, fields: &[Vec<u8>]) -> Option<String> {
        let (code, message) = self.ask(code, fields).await;
        (code == 0).then(|| String::from_utf8_lossy(&message).into_owned())
    }

    pub async fn sign_in(&mut self, token: &str) -> Option<String> {
        self.failure(253, &[field(1, "anyone"), field(2, token)]).await
    }
}
