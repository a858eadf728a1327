//! Turns JSON lines back into MessagePack, so that they are read as a chunk's events are.

use epochring_blob::msgpack::DEPTH_MAX;
use epochring_blob::{FormatError, Rows};
use epochring_intake::{Decoder, Input, Limits, TagFields};

pub struct JsonRows {
    decoder: Decoder,
    wrapped: Vec<u8>,
}

impl Default for JsonRows {
    fn default() -> Self {
        // The size of each line was already limited when it was stored.
        let limits = Limits { event_bytes_max: u32::MAX as usize, depth_max: DEPTH_MAX };
        Self { decoder: Decoder::new(limits, TagFields::default()), wrapped: Vec::new() }
    }
}

impl JsonRows {
    /// A line that is not an object becomes an object with the single field `value`.
    pub fn of_lines(&mut self, lines: &[u8]) -> Result<Rows, FormatError> {
        self.of(lines.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()))
    }

    pub fn of<'a>(&mut self, lines: impl Iterator<Item = &'a [u8]>) -> Result<Rows, FormatError> {
        let (mut packed, mut count) = (Vec::new(), 0);
        for line in lines {
            let object = if line.starts_with(b"{") {
                line
            } else {
                self.wrapped = [br#"{"value":"#, line, b"}"].concat();
                &self.wrapped
            };
            match self.decoder.next(&mut Input::new(object)) {
                Some(Ok(event)) => packed.extend_from_slice(event.bytes),
                Some(Err(rejection)) => return Err(FormatError::invalid(rejection.reason)),
                None => return Err(FormatError::Truncated),
            }
            count += 1;
        }
        Ok(Rows::new(count, packed.into()))
    }
}
