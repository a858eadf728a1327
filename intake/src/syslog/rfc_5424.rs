//! The header and the structured data of RFC 5424.

use super::{Element, Message};
use crate::TimeReader;

/// Larger structured data stays in the message, since repeated names are found by linear search.
const PARAMETERS_MAX: usize = 1024;

pub(super) fn parse<'a>(text: &'a str, times: &mut TimeReader) -> Option<Message<'a>> {
    let versioned = text.strip_prefix("1 ");
    let mut words = versioned.unwrap_or(text).splitn(6, ' ');
    let mut next = || words.next().map(|word| (word != "-").then_some(word));
    let time = next()
        .filter(|time| time.map_or(versioned.is_some(), |time| time.get(10..11) == Some("T")))?;
    let (host, app, pid, id) = (next()?, next()?, next()?, next()?);
    let rest = words.next();
    let structured = structured_data(rest.unwrap_or("-"));
    // Daemons leave out the version in files, and then only the shape tells this from RFC 3164.
    let has_its_shape = rest.is_some()
        && structured.is_some()
        && [host, app, id].into_iter().flatten().all(|word| !word.ends_with(':'))
        && (id.is_none_or(|id| !id.chars().all(char::is_lowercase))
            || rest.is_some_and(|it| it.starts_with('[')))
        && pid.is_none_or(|pid| pid.parse::<u64>().is_ok());
    if versioned.is_none() && !has_its_shape {
        return None;
    }
    let time = time.map(|time| times.read_usual(time)).transpose().ok()?;
    let (data, rest) = structured.unwrap_or((Vec::new(), rest.unwrap_or_default()));
    // rsyslog passes on the space after a local program's `tag:` as a part of the message.
    let text = rest.strip_prefix(['\u{feff}', ' ']).unwrap_or(rest);
    Some(Message { time, host, app, pid, id, data, text, ..Message::default() })
}

/// The elements, and the message after them.
fn structured_data(text: &str) -> Option<(Vec<Element<'_>>, &str)> {
    let (mut elements, mut rest) =
        (Vec::<Element<'_>>::new(), text.strip_prefix('-').unwrap_or(text));
    let mut room = PARAMETERS_MAX;
    while let Some(inside) = rest.strip_prefix('[').filter(|_| !text.starts_with('-')) {
        let id;
        (id, rest) = inside.split_at(inside.find([' ', ']'])?);
        room = room.checked_sub(1)?;
        let parameters = entry(&mut elements, id);
        while let Some((name, quoted)) = rest.strip_prefix(' ').and_then(|it| it.split_once("=\""))
        {
            let value;
            (value, rest) = parameter_value(quoted).filter(|_| !name.contains([' ', ']']))?;
            room = room.checked_sub(1)?;
            entry(parameters, name).push(value);
        }
        rest = rest.strip_prefix(']')?;
    }
    let message = if rest.is_empty() { Some(rest) } else { rest.strip_prefix(' ') };
    Some((elements, message?))
}

fn entry<'l, 'a, T: Default>(list: &'l mut Vec<(&'a str, T)>, name: &'a str) -> &'l mut T {
    let place = list.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
        list.push((name, T::default()));
        list.len() - 1
    });
    &mut list[place].1
}

/// The value up to its closing quote, and what follows. Other backslashes than the three
/// escapes are text.
fn parameter_value(text: &str) -> Option<(String, &str)> {
    let (mut value, mut chars) = (String::new(), text.chars());
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\', ']']) => value.extend(chars.next()),
            other => value.push(other),
        }
    }
}
