//! Decodes what the UDP and TCP listeners receive: JSON, MessagePack or syslog.

use std::net::IpAddr;

use jiff::tz::TimeZone;

use crate::{Decoder, Event, Input, Reason, Rejection, TimeReader, TimeSettings, syslog};

/// Decodes datagrams, and the frames of a stream.
#[derive(Debug)]
pub struct Messages {
    decoder: Decoder,
    times: TimeReader,
    sender_field: Option<String>,
    sender: Option<IpAddr>,
}

impl Messages {
    /// `zone` is for syslog times that name none. With a `sender_field`, each event gets its
    /// sender's address under that name.
    pub fn new(decoder: Decoder, zone: Option<TimeZone>, sender_field: Option<String>) -> Self {
        let times = TimeReader::new(TimeSettings { zone, ..TimeSettings::default() }, 0);
        Self { decoder, times, sender_field, sender: None }
    }

    /// Calls `visit` for each event and rejection in a message, and at least once.
    #[inline]
    pub fn parse(
        &mut self,
        message: &[u8],
        sender: IpAddr,
        now: u64,
        mut visit: impl FnMut(Result<Event<'_>, Rejection<'_>>),
    ) {
        if let Some(name) = &self.sender_field
            && self.sender.replace(sender) != Some(sender)
        {
            self.decoder.add_field(name, sender.to_canonical().to_string());
        }
        if syslog::priority(message).is_some() {
            self.times.set_now(now);
            let parse = |out: &mut _| syslog::parse(message, &mut self.times, out);
            return visit(self.decoder.build(message, parse));
        }
        let (mut input, mut is_empty) = (Input::new(message), true);
        while let Some(decoded) = self.decoder.next(&mut input) {
            is_empty = false;
            visit(decoded);
        }
        if is_empty {
            visit(Err(Rejection { reason: Reason::Empty, source: message }));
        }
    }
}
