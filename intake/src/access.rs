//! The common and combined access logs of Apache and nginx.
//!
//! ```text
//! [vhost or forwarded for] host ident user [time] "request" status bytes ["referrer" "user agent"] [extra]
//! ```

use std::borrow::Cow;
use std::net::IpAddr;

use epochring_blob::msgpack::Token;

use crate::fields::MapWriter;
use crate::time::second_of;
use crate::{Reason, TimeReader};

const MALFORMED: Reason = Reason::BadAccessLine;

/// Replaces `out` with the event, and returns its second.
pub(crate) fn parse(line: &str, times: &mut TimeReader, out: &mut Vec<u8>) -> Result<u64, Reason> {
    // Servers escape quotes in the user name, so the first `] "` ends the time.
    let (before, rest) = line.trim_end().split_once("] \"").ok_or(MALFORMED)?;
    let (who, time) = before.rsplit_once(" [").ok_or(MALFORMED)?;
    let (forwarded_for, who) = split_forwarded(who).unwrap_or(("-", who));
    let (vhost, [host, ident, user]) = split_who(who).ok_or(MALFORMED)?;
    let (request, rest) = quoted(rest)?;
    let mut words = rest.strip_prefix(' ').ok_or(MALFORMED)?.splitn(3, ' ');
    let (status, bytes) = (number(words.next())?, number(words.next())?);
    let mut rest = words.next().unwrap_or("");
    let mut header = || match rest.strip_prefix('"') {
        Some(inside) => quoted(inside).map(|(value, after)| {
            rest = after.trim_start();
            value
        }),
        None => Ok("-"),
    };
    let (referrer, user_agent) = (header()?, header()?);
    // A second `] "` means that two lines have run together.
    if rest.contains("] \"") {
        return Err(MALFORMED);
    }
    let time = times.read_usual(time)?;

    let mut map = MapWriter::new(out);
    let put = |map: &mut MapWriter<'_>, name, text: &str| match text {
        "-" => map.put(name, Token::Nil),
        text => map.text(name, &unescape(text)),
    };
    vhost.inspect(|vhost| map.text("vhost", vhost));
    if forwarded_for != "-" {
        put(&mut map, "forwarded_for", forwarded_for);
    }
    put(&mut map, "host", host);
    if ident != "-" {
        put(&mut map, "ident", ident);
    }
    put(&mut map, "user", user);
    map.time("time", time);
    let parts = split_request(request);
    for (name, part) in ["method", "path", "protocol"].into_iter().zip(parts.unwrap_or(["-"; 3])) {
        put(&mut map, name, part);
    }
    if parts.is_none() {
        map.text("request", &unescape(request));
    }
    map.put("status", status);
    map.put("bytes", bytes);
    put(&mut map, "referrer", referrer);
    put(&mut map, "user_agent", user_agent);
    if !rest.is_empty() {
        map.text("extra", rest);
    }
    map.finish();
    Ok(second_of(time))
}

/// Splits off the `X-Forwarded-For` list, if the line has one before the client's address.
fn split_forwarded(who: &str) -> Option<(&str, &str)> {
    let (list, rest) = match who.strip_prefix('"') {
        Some(inside) => inside.split_once("\" ")?,
        None => who.split_at(who.match_indices(' ').find(|(at, _)| !who[..*at].ends_with(','))?.0),
    };
    let is_address = |word: &str| word.parse::<IpAddr>().is_ok();
    let is_list =
        list.split(',').map(str::trim).all(|it| is_address(it) || matches!(it, "-" | "unknown"));
    let mut words = rest.split_whitespace();
    let is_client_next = words.next().is_some_and(is_address) && words.count() >= 2;
    (is_client_next && (is_list || who.starts_with('"'))).then(|| (list, rest.trim_start()))
}

/// The virtual host if there is one, and the client, its ident and its user.
fn split_who(who: &str) -> Option<(Option<&str>, [&str; 3])> {
    let (first, after) = who.split_once(' ')?;
    let has_port = first.split_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_client_next = after.split(' ').next().is_some_and(|word| word.parse::<IpAddr>().is_ok());
    let has_vhost =
        (has_port || is_client_next) && !first.ends_with(',') && after.split(' ').count() > 2;
    let (vhost, who) = if has_vhost { (Some(first), after) } else { (None, who) };
    // Behind proxies, the client is a list of addresses.
    let (end, _) = who.match_indices(' ').find(|(at, _)| !who[..*at].ends_with(','))?;
    let (ident, user) = who[end + 1..].split_once(' ')?;
    // A user name may have spaces, but these patterns mean that an unknown field came first.
    let is_name = !user.ends_with(" -") && !user.starts_with("- ") && !user.contains(": ");
    (is_name && !ident.is_empty()).then_some((vhost, [&who[..end], ident, user]))
}

/// Splits at the closing quote. The text before it is still escaped.
fn quoted(text: &str) -> Result<(&str, &str), Reason> {
    let mut is_escaped = false;
    let end = text.bytes().position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    });
    end.map(|end| (&text[..end], &text[end + 1..])).ok_or(Reason::Truncated)
}

fn number(word: Option<&str>) -> Result<Token<'static>, Reason> {
    match word.ok_or(Reason::Truncated)? {
        "-" => Ok(Token::Nil),
        digits => digits.parse().map(Token::Uint).map_err(|_| MALFORMED),
    }
}

/// The method, the path, and the protocol, which is `-` in HTTP/0.9.
fn split_request(request: &str) -> Option<[&str; 3]> {
    let (method, rest) = request.split_once(' ')?;
    let (path, protocol) = match rest.rsplit_once(' ') {
        Some((path, protocol)) if protocol.starts_with("HTTP/") => (path, protocol),
        None if rest.starts_with('/') => (rest, "-"),
        _ => return None,
    };
    let is_method =
        !method.is_empty() && method.bytes().all(|b| b.is_ascii_alphabetic() || b"-_".contains(&b));
    (is_method && !path.is_empty()).then_some([method, path, protocol])
}

/// Undoes `\"`, `\\` and `\xHH`, unless the result is no printable text.
fn unescape(text: &str) -> Cow<'_, str> {
    let printable = || {
        let (mut bytes, mut rest) = (Vec::with_capacity(text.len()), text.as_bytes());
        loop {
            let (byte, length) = match *rest {
                [] => break,
                [b'\\', same @ (b'"' | b'\\'), ..] => (same, 2),
                [b'\\', b'x', high, low, ..] => {
                    let [high, low] = [high, low].map(|digit| char::from(digit).to_digit(16));
                    ((high? << 4 | low?) as u8, 4)
                }
                [byte, ..] => (byte, 1),
            };
            bytes.push(byte);
            rest = &rest[length..];
        }
        String::from_utf8(bytes).ok().filter(|plain| !plain.contains(char::is_control))
    };
    text.contains('\\').then(printable).flatten().map_or(text.into(), Cow::from)
}
