//! Generates search queries, and answers them by the manual, with nothing of the engine: each term is
//! a regular expression or a comparison on parsed JSON.

use fastrand::Rng;
use regex::Regex;
use serde_json::Value;

/// Letters that are words by themselves.
const UNSPACED: &str = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Hangul}\p{Thai}";

/// An event's scalars, each with the name of its field.
pub struct Event {
    pub line: String,
    scalars: Vec<(String, Value, String)>,
}

impl Event {
    pub fn new(line: &str) -> Self {
        fn add(name: &str, value: &Value, all: &mut Vec<(String, Value, String)>) {
            match value {
                Value::Object(map) if map.is_empty() => {
                    all.push((name.into(), value.clone(), String::new()))
                }
                Value::Object(map) => map.iter().for_each(|(key, it)| {
                    add(format!("{name}.{key}").trim_start_matches('.'), it, all)
                }),
                Value::Array(items) if items.is_empty() => {
                    all.push((name.into(), value.clone(), String::new()))
                }
                Value::Array(items) => items.iter().for_each(|it| add(name, it, all)),
                Value::Null => {}
                Value::String(text) => all.push((name.into(), value.clone(), text.clone())),
                _ => all.push((name.into(), value.clone(), value.to_string().replace("e+", "e"))),
            }
        }
        let mut scalars = Vec::new();
        add("", &line.parse().unwrap(), &mut scalars);
        Self { line: line.into(), scalars }
    }

    fn any(&self, field: Option<&str>, test: impl Fn(&Value, &str) -> bool) -> bool {
        let is_in = |name: &str| {
            field.is_none_or(|field| {
                name.strip_prefix(field).is_some_and(|it| it.is_empty() || it.starts_with('.'))
            })
        };
        self.scalars.iter().any(|(name, value, text)| is_in(name) && test(value, text))
    }
}

pub enum Plain {
    Text(Option<String>, Regex, Option<f64>),
    Equals(String, String),
    Exists(String),
    AtLeast(String, f64),
    Not(Box<Plain>),
    And(Box<[Plain; 2]>),
    Or(Box<[Plain; 2]>),
}

impl Plain {
    pub fn matches(&self, event: &Event) -> bool {
        match self {
            Self::Text(field, regex, number) => {
                event.any(field.as_deref(), |value, text| match (number, value.as_f64()) {
                    (Some(wanted), Some(found)) => *wanted == found,
                    _ => regex.is_match(text),
                })
            }
            Self::Equals(field, wanted) => {
                event.scalars.iter().any(|(name, value, _)| name == field && value == wanted)
            }
            Self::Exists(field) => event.any(Some(field), |_, _| true),
            Self::AtLeast(field, least) => event.scalars.iter().any(|(name, _, text)| {
                name == field && number_in(text).is_some_and(|it| it >= *least)
            }),
            Self::Not(inner) => !inner.matches(event),
            Self::And(both) => both.iter().all(|it| it.matches(event)),
            Self::Or(both) => both.iter().any(|it| it.matches(event)),
        }
    }
}

fn number_in(text: &str) -> Option<f64> {
    text.parse::<Value>().ok().filter(|_| text.trim() == text)?.as_f64()
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

pub struct Generator<'a> {
    events: &'a [Event],
    rng: Rng,
    word: Regex,
    joining: String,
}

impl<'a> Generator<'a> {
    pub fn new(events: &'a [Event], seed: u64) -> Self {
        let joining = format!(r"[\p{{Alphabetic}}\p{{N}}_--[{UNSPACED}]]");
        let word = Regex::new(&format!(r"{joining}+|[[{UNSPACED}]&&\p{{Alphabetic}}]")).unwrap();
        Self { events, rng: Rng::with_seed(seed), word, joining }
    }

    /// A query's text, and what it should mean.
    pub fn query(&mut self, depth: u8) -> (String, Plain) {
        let kind = if depth == 0 { 9 } else { self.rng.u8(..7) };
        if kind > 3 {
            return std::iter::repeat_with(|| self.term()).flatten().next().unwrap();
        }
        let ((left, ours), (right, theirs)) = (self.query(depth - 1), self.query(depth - 1));
        match kind {
            0 => (format!("({left} OR {right})"), Plain::Or([ours, theirs].into())),
            1 => (format!("({left} AND {right})"), Plain::And([ours, theirs].into())),
            2 => {
                (format!("({left} -{right})"), Plain::And([ours, Plain::Not(theirs.into())].into()))
            }
            _ => (
                format!("(NOT {left} {right})"),
                Plain::And([Plain::Not(ours.into()), theirs].into()),
            ),
        }
    }

    fn term(&mut self) -> Option<(String, Plain)> {
        let event = &self.events[self.rng.usize(..self.events.len())];
        let (name, value, text) = self.rng.choice(&event.scalars)?;
        // These are also tags, which the lines do not have.
        let name = Some(name).filter(|it| !["type", "dc", "subtype"].contains(&it.as_str()))?;
        let (field, words) =
            (quoted(name), Vec::from_iter(self.word.find_iter(text).map(|it| it.range())));
        let first = self.rng.choice(0..words.len())?;
        let (start, last) =
            (words[first].start, (first + self.rng.usize(..4)).min(words.len() - 1));
        let (word, piece) = (&text[words[first].clone()], &text[start..words[last].end]);
        let (typed, is_prefix) = match self.rng.u8(..10) {
            0 => return Some((format!("{field}:*"), Plain::Exists(name.clone()))),
            1 if value.is_number() => {
                return Some((
                    format!("{field}>={text}"),
                    Plain::AtLeast(name.clone(), value.as_f64()?),
                ));
            }
            2 if value.is_string() && number_in(text).is_none() && text.len() < 999 => {
                return Some((
                    format!("{field}={}", quoted(text)),
                    Plain::Equals(name.clone(), text.clone()),
                ));
            }
            3 if word.is_ascii() && word.len() > 3 => {
                let pattern = format!("{}.{}", &word[1..2], &word[3..]);
                return Some((
                    format!("/{pattern}/"),
                    Plain::Text(None, Regex::new(&format!("(?i){pattern}")).unwrap(), None),
                ));
            }
            4 => (word[..word.ceil_char_boundary(word.len().div_ceil(2))].to_owned(), true),
            5 | 6 if !piece.contains(|it: char| it.is_whitespace() && it != ' ') => {
                (piece.to_owned(), false)
            }
            _ if word.is_ascii() => (word.to_uppercase(), false),
            _ => (word.to_owned(), false),
        };
        let field = self.rng.bool().then(|| name.clone());
        let number = number_in(&typed).filter(|_| field.is_some() && !is_prefix);
        let written = format!(
            "{}{}{}",
            field.as_ref().map_or(String::new(), |it| quoted(it) + ":"),
            quoted(&typed),
            if is_prefix { "*" } else { "" }
        );
        Some((written, Plain::Text(field, self.phrase(&typed, is_prefix), number)))
    }

    /// Of a text that starts and ends with a word.
    fn phrase(&self, typed: &str, is_prefix: bool) -> Regex {
        let (joining, other) = (&self.joining, r"[^\p{Alphabetic}\p{N}_]");
        let (mut pattern, mut end) = (String::new(), 0);
        for word in self.word.find_iter(typed) {
            let between = &typed[end..word.start()];
            let marks =
                between.chars().filter(|&it| it != ' ').map(|it| regex::escape(&it.to_string()));
            pattern += &match between.contains(' ') {
                true if between.trim().is_empty() => format!("{other}+"),
                true => {
                    String::from_iter(marks.map(|mark| format!("{other}*{mark}"))) + other + "*"
                }
                false => regex::escape(between),
            };
            pattern += &regex::escape(word.as_str());
            end = word.end();
        }
        let joins = |edge: String| Regex::new(&edge).unwrap().is_match(typed);
        let before = if joins(format!("^{joining}")) {
            format!("(?:^|[^{joining}])")
        } else {
            String::new()
        };
        let after = if joins(format!("{joining}$")) && !is_prefix {
            format!("(?:$|[^{joining}])")
        } else {
            String::new()
        };
        let pattern = pattern.replace(['\'', '’'], "['’]");
        Regex::new(&format!("{before}(?i:{pattern}){after}")).unwrap()
    }
}
