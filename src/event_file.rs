//! Reads events from a file or a pipe as they come, with the relocator's own decoder.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, bail};
use epochring_blob::json_form;
use epochring_blob::msgpack::Reader;
use epochring_intake::{Decoder, Event, Format, Input, Limits, Reason, Rejection, TagFields};

const READ_BYTES: usize = 256 << 10;

/// Far above the limit on an event. Past it, there is no telling where the next one starts.
const PENDING_BYTES_MAX: usize = 8 << 20;

/// An event or a rejection, and where it starts.
pub struct Item<'a> {
    pub decoded: Result<Event<'a>, Rejection<'a>>,
    pub format: Format,
    /// The line in JSON, or the byte in MessagePack.
    position: u64,
}

impl Item<'_> {
    pub fn place(&self) -> String {
        let unit = if self.format == Format::Json { "line" } else { "byte" };
        format!("{unit} {}", self.position)
    }
}

/// What messages call a path, where `-` is standard input.
pub fn name(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { path.display().to_string() }
}

/// A stored event as compact JSON.
pub fn to_json(event: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut json = Vec::new();
    json_form::write_value(&mut Reader::new(event), &mut json)?;
    Ok(json)
}

/// Calls `visit` for each item of a file, or of standard input for `-`. Blocks.
pub fn read(path: &Path, visit: impl FnMut(Item<'_>) -> anyhow::Result<()>) -> anyhow::Result<()> {
    if path == "-" {
        return read_from(io::stdin().lock(), &name(path), visit);
    }
    let file = File::open(path).with_context(|| format!("cannot open {}", name(path)))?;
    read_from(file, &name(path), visit)
}

fn read_from(
    mut source: impl Read,
    name: &str,
    mut visit: impl FnMut(Item<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut decoder = Decoder::new(Limits::default(), TagFields::default());
    let (mut block, mut pending) = (vec![0; READ_BYTES], Vec::new());
    let (mut resume, mut position) = (None::<Input<'static>>, 1);
    loop {
        let length = source.read(&mut block).with_context(|| format!("cannot read {name}"))?;
        pending.extend_from_slice(&block[..length]);
        let mut input = match resume {
            Some(place) => place.continued(&pending),
            None => start(&pending, name)?,
        };
        let advance = |position: u64, bytes: &[u8], format| match format {
            Format::Json => position + memchr::memchr_iter(b'\n', bytes).count() as u64,
            Format::MessagePack => position + bytes.len() as u64,
        };
        loop {
            let (before, format) = (input, input.format());
            let decoded = decoder.next(&mut input);
            let taken = &before.rest()[..before.rest().len() - input.rest().len()];
            if let Some(Err(rejection)) = decoded
                && length > 0
                && (rejection.reason == Reason::Truncated || input.rest().is_empty())
            {
                // More bytes may complete it.
                input = before;
                break;
            }
            let Some(decoded) = decoded else {
                position = advance(position, taken, format);
                break;
            };
            let source = decoded.map_or_else(|rejection| rejection.source, |event| event.source);
            position = advance(position, &taken[..taken.len() - source.len()], format);
            visit(Item { decoded, format, position })?;
            position = advance(position, source, format);
        }
        if length == 0 {
            return Ok(());
        }
        let left = input.rest().len();
        if left > PENDING_BYTES_MAX {
            bail!(
                "{name} holds a value of over {PENDING_BYTES_MAX} bytes, so the rest of it was not read"
            );
        }
        resume = Some(input.continued(&[]));
        pending.drain(..pending.len() - left);
    }
}

/// Refuses whole the files that would otherwise give a rejection for every line.
fn start<'a>(head: &'a [u8], name: &str) -> anyhow::Result<Input<'a>> {
    match head {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{' | b'[', 0, ..] | [0, b'{' | b'[', ..] => {
            bail!("{name} is UTF-16; convert it first, with `iconv -f utf-16 -t utf-8`")
        }
        [0x1f, 0x8b, ..] => bail!("{name} is compressed; pipe it through `gzip -dc`"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => bail!("{name} is compressed; pipe it through `zstd -dc`"),
        _ => Ok(Input::new(head)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives out its bytes a few at a time, as a pipe may.
    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..self.1])
        }
    }

    #[test]
    fn items_and_their_lines_do_not_depend_on_where_reads_end() {
        let text = b"[{\"a\":12},\n{\n \"b\": \"\xc3\xa9\"\n}]\n\nnot {json}\n{\"c\":\n{\"d\":1.5}\n{\"e\"";
        let expected = [
            r#"line 1: {"a":12}"#,
            r#"line 2: {"b":"é"}"#,
            "line 6: not JSON or MessagePack",
            "line 7: malformed JSON",
            r#"line 8: {"d":1.5}"#,
            "line 9: cut short",
        ];
        for read_bytes in 1..=text.len() {
            let mut items = Vec::new();
            read_from(Trickle(text, read_bytes), "test", |item| {
                let what = match item.decoded {
                    Ok(event) => String::from_utf8(to_json(event.bytes)?)?,
                    Err(rejection) => rejection.reason.to_string(),
                };
                items.push(format!("{}: {what}", item.place()));
                Ok(())
            })
            .unwrap();
            assert_eq!(items, expected, "{read_bytes} bytes to a read");
        }
    }
}
