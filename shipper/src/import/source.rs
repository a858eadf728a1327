//! The input of an import: a file, a pipe or a URL. Each can be read from its start more than once.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, anyhow, ensure};
use epochring_protocol::external;
use epochring_runtime::clock;
use tokio::runtime::Handle;

use crate::event_file;

const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Source {
    /// What messages call it. A URL's credentials and query are left out.
    pub name: String,
    /// Its full path or URL, which a later import recognizes it by. A pipe has none.
    pub identity: Option<String>,
    pub bytes: Option<u64>,
    /// The second in which it was last written.
    pub written: u64,
    content: Content,
}

enum Content {
    /// A regular file, which each read opens again.
    File(PathBuf),
    /// Each read downloads it again, since a server would not wait while other files are imported.
    Url(reqwest::Url),
    /// `seen` is a temporary file with the bytes that format detection has already read.
    Pipe { seen: File, rest: File },
}

impl Source {
    pub fn open(text: &Path) -> anyhow::Result<Self> {
        let (identity, bytes, written) = (None, None, clock::second());
        let is_url = |text: &&str| text.starts_with("http://") || text.starts_with("https://");
        if let Some(url) = text.to_str().filter(is_url) {
            let url = reqwest::Url::parse(url).context("a URL is malformed")?;
            let name = format!("{}{}", url.origin().ascii_serialization(), url.path());
            let identity = Some(url.to_string());
            return Ok(Self { name, identity, bytes, written, content: Content::Url(url) });
        }
        let (name, file) = (event_file::name(text), event_file::open(text)?);
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "{name} is a folder; name the files in it");
        if text == "-" || !metadata.is_file() {
            let seen = tempfile::tempfile().context("cannot make a temporary file")?;
            let content = Content::Pipe { seen, rest: file };
            return Ok(Self { name, identity, bytes, written, content });
        }
        let written = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let identity = Some(text.canonicalize()?.to_string_lossy().into_owned());
        let content = Content::File(text.to_owned());
        Ok(Self { name, identity, bytes: Some(metadata.len()), written, content })
    }

    /// Reads from the start. Unless this read `is_last`, a pipe keeps a copy for the next. Blocks.
    pub fn read(&mut self, is_last: bool) -> anyhow::Result<Box<dyn Read>> {
        let failure = || format!("cannot read {}", self.name);
        Ok(match &mut self.content {
            Content::File(path) => Box::new(File::open(path).with_context(failure)?),
            Content::Url(url) => {
                let download = Download::start(url).with_context(failure)?;
                self.bytes = download.response.content_length();
                Box::new(download)
            }
            Content::Pipe { seen, rest } if is_last => {
                seen.rewind()?;
                Box::new(seen.try_clone()?.chain(rest.try_clone()?))
            }
            Content::Pipe { seen, rest } => {
                Box::new(Tee { source: rest.try_clone()?, copy: seen.try_clone()? })
            }
        })
    }
}

struct Tee {
    source: File,
    copy: File,
}

impl Read for Tee {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.source.read(buffer)?;
        let kept = self.copy.write_all(&buffer[..length]);
        kept.map_err(|error| io::Error::other(format!("cannot keep a copy in TMPDIR: {error}")))?;
        Ok(length)
    }
}

struct Download {
    response: reqwest::Response,
    held: Cursor<Vec<u8>>,
}

impl Download {
    fn start(url: &reqwest::Url) -> anyhow::Result<Self> {
        let request = external::download_client(DOWNLOAD_TIMEOUT)?.get(url.clone());
        let response = Handle::current()
            .block_on(request.send())
            .map_err(|error| anyhow!(external::cause(&error)))?;
        ensure!(response.status().is_success(), "the server answers {}", response.status());
        Ok(Self { response, held: Cursor::default() })
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.held.position() == self.held.get_ref().len() as u64 {
            let chunk = Handle::current().block_on(self.response.chunk());
            let chunk = chunk.map_err(|error| io::Error::other(external::cause(&error)))?;
            let Some(chunk) = chunk else { return Ok(0) };
            self.held = Cursor::new(chunk.into());
        }
        self.held.read(buffer)
    }
}
