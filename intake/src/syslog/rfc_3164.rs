//! The headers of RFC 3164, and of the devices and daemons that only roughly follow it.
//!
//! ```text
//! [counter: [host: ]] [time] [host] [counter: [host: ] [time: ]] [app[pid]: ] message
//! ```

use std::net::IpAddr;

use super::{FACILITIES, Message, SEVERITIES};
use crate::text::is_digits;
use crate::time::zone;
use crate::{Reason, TimeReader};

const TAG_BYTES_MAX: usize = 96;

/// As in `Google Chrome Helper (Renderer)[812]:`.
const APP_WORDS_MAX: usize = 5;

/// `priority` is the number that stood in `<14>` before the text.
pub(super) fn parse<'a>(
    text: &'a str,
    priority: Option<usize>,
    times: &mut TimeReader,
) -> Message<'a> {
    let mut message = Message { text, ..Message::default() };
    if !message.take_time(text.trim_start_matches(": "), times) {
        message.take_device_header(times);
    }
    if message.has_time() {
        message.take_priority();
        if message.host.is_none() && message.location.is_none() {
            message.take_host();
        }
        message.take_priority();
        message.take_severity(priority.or(message.priority));
        // A relaying daemon has put its own header before the device's.
        if message.text.split_once(": ").is_some_and(|(counter, _)| is_digits(counter)) {
            let mut inner = Message { text: message.text, ..Message::default() };
            inner.take_device_header(&mut times.clone());
            message.local_time = message.local_time.or(inner.written_time).or(inner.local_time);
            (message.id, message.text) = (inner.id, inner.text);
            message.relay_host = message.host.filter(|it| inner.host.is_some_and(|own| own != *it));
            (message.host, message.location) = (inner.host.or(message.host), inner.location);
        }
    }
    message.take_tag();
    message
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').map_or((text, ""), |(word, rest)| (word, rest.trim_start_matches(' ')))
}

fn is_host(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_.:/".contains(c))
}

/// Whether a text starts as in `sshd[12]:`.
fn starts_with_pid_tag(text: &str) -> bool {
    let tag = first_word(text).0.strip_suffix("]:").and_then(|tag| tag.split_once('['));
    tag.is_some_and(|(app, pid)| !app.is_empty() && is_digits(pid))
}

/// Whether a word is the host, given the text after it. syslog-ng writes `web1/10.0.0.1` and
/// `src@web1`, but a message may start with `I/O` too.
fn is_host_before(word: &str, after: &str) -> bool {
    if after.is_empty() || word.ends_with(':') || !word.split('@').all(is_host) {
        return false;
    }
    let Some((first, last)) = word.split_once(['/', '@']) else { return true };
    let (next, then) = first_word(after);
    let has_tag = starts_with_pid_tag(if SEVERITIES.contains(&next) { then } else { after });
    let is_clear = word.contains('@') || first == last || last.parse::<IpAddr>().is_ok();
    !first.is_empty() && (has_tag || is_clear && next.ends_with(':'))
}

/// Skips leading counters such as `5: 77: `. Returns the last one, and the text after it.
fn without_counter(mut text: &str) -> (Option<&str>, &str) {
    let mut counter = None;
    while let Some((number, after)) = text.split_once(": ").filter(|(it, _)| is_digits(it)) {
        (counter, text) = (Some(number), after);
    }
    (counter, text)
}

impl<'a> Message<'a> {
    /// Cisco's devices count their messages, once or twice, and may name themselves before the time.
    fn take_device_header(&mut self, times: &mut TimeReader) {
        let (counter, rest) = without_counter(self.text);
        if let (None, (number, after)) = (counter, first_word(rest))
            && is_digits(number)
            && self.take_time(after, times)
        {
            self.id = Some(number);
            return;
        }
        (self.id, self.text) = (counter, rest);
        if counter.map_or(!rest.contains(": %"), |_| self.take_time(rest, times)) {
            return;
        }
        if let Some((host, after)) = rest.split_once(':')
            && let (sequence, after) = without_counter(after.trim_start())
            && is_host(host)
            && self.take_time(after, times)
        {
            *(if host.contains('/') { &mut self.location } else { &mut self.host }) = Some(host);
            self.id = sequence.or(counter);
            self.text = self.text.trim_start_matches(": ");
            self.take_own_zone(times);
        } else if let Some((uptime, tagged)) = rest.split_once(": ").filter(|_| counter.is_some())
            && is_host(uptime)
            && tagged.starts_with('%')
        {
            let is_name = uptime.starts_with(char::is_alphabetic);
            *(if is_name { &mut self.host } else { &mut self.local_time }) = Some(uptime);
            self.text = tagged;
        }
    }

    /// If `text` starts with a time, takes it and continues the message after it. The time is RFC
    /// 3339, or like `Mar  3 09:00:00` with an optional year and zone in any position.
    fn take_time(&mut self, text: &'a str, times: &mut TimeReader) -> bool {
        // These mark a clock that is not in sync.
        let text = text.trim_start_matches(['*', '.']);
        let Some(colon) = text.bytes().take(24).position(|byte| byte == b':') else { return false };
        let (clock, mut rest) = first_word(&text[colon..]);
        let (mut end, is_iso) = (colon + clock.len(), text.get(10..11) == Some("T"));
        // Other spellings at the start of a message are the application's own.
        let is_header = is_iso || text[..colon].contains(|c: char| c.is_ascii_alphabetic());
        if !is_header || clock.trim_end_matches(':').matches(':').count() < 2 {
            return false;
        }
        let mut has_year =
            is_iso || text[..colon].split(' ').any(|it| it.len() == 4 && is_digits(it));
        while !text[..end].ends_with(':') {
            let (word, after) = first_word(rest);
            let bare = word.trim_end_matches(':');
            let year = bare.parse().ok().filter(|year| (1970..2100).contains(year));
            let is_year = !has_year && year.is_some() && bare.len() == 4;
            let is_own_zone = word.ends_with(':')
                && after.starts_with('%')
                && bare.bytes().all(|it| it.is_ascii_uppercase());
            let digits =
                bare.trim_start_matches("UTC").trim_start_matches("GMT").strip_prefix(['+', '-']);
            let is_offset = digits.is_some_and(|it| it.len() <= 5 && it.split(':').all(is_digits));
            // A word such as `WEST` or `2048` is the host, unless another host follows it.
            let may_be_host = zone::WORDS.contains(&word)
                || word == bare && year.is_some_and(|year| times.is_future(year));
            let is_a_host = may_be_host && {
                let (next, then) = first_word(after);
                !is_digits(next) && (next.ends_with(':') || !first_word(then).0.ends_with(':'))
            };
            let is_zone = is_own_zone || is_offset || zone::is_abbreviation(bare);
            if after.is_empty() || is_iso || is_a_host || !(is_year || is_zone) {
                break;
            }
            (end, rest, has_year) =
                (text.len() - rest.len() + word.len(), after, has_year || is_year);
        }
        let written = text[..end].trim_end_matches(':');
        match times.read_usual(written) {
            Ok(time) => (self.time, self.written_time) = (Some(time), Some(written)),
            Err(Reason::AmbiguousZone) => {
                (self.local_time, self.has_unclear_zone) = (Some(written), true)
            }
            Err(_) => return false,
        }
        self.text = text[end..].strip_prefix(' ').unwrap_or(&text[end..]);
        true
    }

    /// A device's zone may have any name that its admin chose. Only `--zone` can say what it means.
    fn take_own_zone(&mut self, times: &TimeReader) {
        let (word, rest) = first_word(self.text);
        let is_zone = word.ends_with(':') && !word.contains(['%', '[']);
        if self.id.is_some() && is_zone && rest.starts_with('%') {
            self.text = rest;
            if times.settings.zone.is_none() {
                (self.time, self.local_time, self.has_unclear_zone) =
                    (None, self.written_time, true);
            }
        }
    }

    /// BusyBox and some BSDs write the priority in words, as `daemon.info` or `<daemon.info>`.
    fn take_priority(&mut self) {
        let (word, rest) = first_word(self.text);
        let place = |names: &[&str], name: &str| names.iter().position(|known| *known == name);
        if let Some((facility, severity)) = word.trim_matches(['<', '>']).split_once('.')
            && let Some(facility) = place(&FACILITIES, facility)
            && let Some(severity) =
                place(&SEVERITIES, if severity == "warn" { "warning" } else { severity })
        {
            (self.priority, self.text) = (Some(facility * 8 + severity), rest);
        }
    }

    /// F5 writes `info` after the host. A word that contradicts the priority starts the app's name.
    fn take_severity(&mut self, priority: Option<usize>) {
        let (word, rest) = first_word(self.text);
        let agrees = priority.map_or(SEVERITIES.contains(&word), |it| SEVERITIES[it % 8] == word);
        if agrees && self.host.is_some() && starts_with_pid_tag(rest) {
            (self.severity, self.text) = (Some(word), rest);
        }
    }

    /// A program that logs to its own machine leaves out the host.
    fn take_host(&mut self) {
        let forwarded = self.text.strip_prefix("Message forwarded from ");
        let forwarded = forwarded.and_then(|rest| rest.split_once(": "));
        if let Some((host, after)) = forwarded.filter(|(host, _)| is_host(host)) {
            (self.host, self.text) = (Some(host), after);
            return;
        }
        let (word, after) = self.text.split_once(' ').unwrap_or((self.text, ""));
        if is_host_before(word, after) {
            (self.host, self.text) = (Some(word), after.trim_start_matches(": "));
        }
    }

    fn take_tag(&mut self) {
        let text = self.text;
        let is_name = |name: &str, more: &str| {
            let is_allowed =
                |c: char| c.is_alphanumeric() || "-_./%()[]@+".contains(c) || more.contains(c);
            !name.is_empty() && name.len() <= TAG_BYTES_MAX && name.chars().all(is_allowed)
        };
        let is_sentence =
            |text: &str| text.split(' ').any(|word| word.chars().all(char::is_lowercase));
        // A pid in brackets marks the end of the app's name, so the name may have more characters.
        if let Some((app, rest)) = text.split_once('[')
            && let Some((pid, rest)) = rest.split_once(']').filter(|(pid, _)| is_digits(pid))
            && is_name(app, if self.has_time() { ":=,#~$*' " } else { ":=,#~$*" })
            && !(app.contains(": ") || app.ends_with([' ', ':']) || app.starts_with(' '))
            && app.split(' ').count() <= if is_sentence(app) { 2 } else { APP_WORDS_MAX }
        {
            let has_note = || {
                rest.starts_with(" (") && rest.contains("): ")
                    || rest.starts_with(" <") && rest.contains(">: ")
            };
            let is_end = rest.starts_with(':')
                || has_note()
                || (rest.starts_with(' ') && self.has_time() && !app.contains(' '));
            if is_end {
                let rest = rest.strip_prefix(':').unwrap_or(rest);
                (self.app, self.pid, self.text) =
                    (Some(app), Some(pid), rest.strip_prefix(' ').unwrap_or(rest));
                return;
            }
        }
        if let Some((tag, rest)) = text.split_once(':').filter(|(tag, _)| is_name(tag, ""))
            && let Some(rest) = rest.strip_prefix(' ').or(rest.is_empty().then_some(rest))
        {
            let with_pid = tag.strip_suffix(']').and_then(|tag| tag.split_once('['));
            let (app, pid) = with_pid.map_or((tag, None), |(app, pid)| (app, Some(pid)));
            if !app.is_empty() {
                (self.app, self.pid, self.text) = (Some(app), pid, rest);
            }
        }
    }
}
