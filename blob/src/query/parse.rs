//! Reads the text of a query.
//!
//! ```text
//! query  = all { "OR" all }
//! all    = one { [ "AND" ] one }
//! one    = ( "NOT" | "-" ) one | [ field ":" ] value | field comparison text
//! value  = "(" query ")" | "/" regex "/" | text [ "*" ] | number ".." number | "*"
//! ```
//!
//! People paste addresses and paths without quotes, so `:` and `/` count as syntax only where those
//! would not have them.

use std::fmt;
use std::net::Ipv6Addr;
use std::ops::Bound::{Excluded, Included, Unbounded};

use regex_automata::meta::Regex;
use regex_syntax::ParserBuilder;

use super::Node;
use super::scalar::Number;
use super::term::{Between, Term, Test};
use crate::words::{is_unspaced, is_word_char};

const QUERY_BYTES_MAX: usize = 16 << 10;
const TERMS_MAX: usize = 256;
const DEPTH_MAX: usize = 32;
const REGEXES_MAX: usize = 8;
const REGEX_BYTES_MAX: usize = 2 << 20;

/// How much of a long query is shown on each side of a mistake.
const CONTEXT_CHARS: usize = 60;

/// The longer ones come first.
const OPERATORS: [&str; 8] = [">=", "<=", "!=", "==", "=", ">", "<", ":"];

/// A mistake in a query. It prints as a message, and under that the query with a mark at the place.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QueryError {
    message: String,
    column: usize,
    marked: String,
}

impl QueryError {
    /// The character at which the mistake is, counted from 1.
    pub fn column(&self) -> usize {
        self.column
    }
}

impl fmt::Display for QueryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { message, column, marked } = self;
        write!(f, "the query has a mistake at column {column}: {message}\n{marked}")
    }
}

impl std::error::Error for QueryError {}

type Parsed<T> = Result<T, QueryError>;

/// Writes any text so that a query takes it for one value, or for the name of one field.
pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

pub(super) fn parse(text: &str) -> Parsed<Node> {
    let mut parser = Parser { text, rest: text.trim_start(), terms: 0, regexes: 0, depth: 0 };
    if text.len() > QUERY_BYTES_MAX {
        let beyond = &text[text.floor_char_boundary(QUERY_BYTES_MAX)..];
        return parser.fail(beyond, format!("a query is at most {QUERY_BYTES_MAX} bytes"));
    } else if parser.rest.is_empty() {
        return Ok(Node::default());
    }
    let root = parser.any(None)?;
    match parser.rest {
        "" => Ok(root),
        rest => parser.fail(rest, "this ) has no ("),
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    terms: usize,
    regexes: usize,
    depth: usize,
}

fn ends_a_term(rest: &str) -> bool {
    rest.is_empty() || rest.starts_with(|it: char| it.is_whitespace() || it == ')')
}

/// Up to a space, or a bracket that it has not opened itself.
fn bare(rest: &str) -> &str {
    let mut open = 0;
    let end = rest.find(|letter: char| {
        open += i32::from(letter == '(') - i32::from(letter == ')');
        open < 0 || letter.is_whitespace()
    });
    &rest[..end.unwrap_or(rest.len())]
}

/// A URL, a path on Windows, a name in C++ or Rust, an IPv6 address or a MAC address.
fn is_address(name: &str, token: &str) -> bool {
    let after = &token[name.len()..];
    let is_pair = |it: &str| it.len() == 2 && it.bytes().all(|byte| byte.is_ascii_hexdigit());
    after.starts_with("://")
        || after.starts_with("::")
        || name.len() == 1 && after.starts_with(":\\")
        || token.split('/').next().is_some_and(|it| it.parse::<Ipv6Addr>().is_ok())
        || token.split(':').count() >= 6 && token.split(':').all(is_pair)
}

/// What stands between the slashes, unless they seem to be those of a path.
fn regex_in(rest: &str) -> Option<&str> {
    let (inner, mut is_escaped, mut is_in_class) = (rest.strip_prefix('/')?, false, false);
    let end = inner.find(|letter| {
        let is_end = letter == '/' && !is_escaped && !is_in_class;
        is_in_class = !is_escaped && letter == '[' || is_in_class && (is_escaped || letter != ']');
        is_escaped = !is_escaped && letter == '\\';
        is_end
    });
    let (pattern, after) = inner.split_at(end.or_else(|| inner.find('/'))?);
    let spans_terms =
        pattern.contains(' ') && (pattern.starts_with(' ') || pattern.ends_with([' ', ':']));
    (!pattern.is_empty() && ends_a_term(&after[1..]) && !spans_terms).then_some(pattern)
}

fn between<T>(operator: &str, bound: T) -> Between<T> {
    match operator {
        ">=" => (Included(bound), Unbounded),
        ">" => (Excluded(bound), Unbounded),
        "<=" => (Unbounded, Included(bound)),
        _ => (Unbounded, Excluded(bound)),
    }
}

impl<'a> Parser<'a> {
    /// `place` is the query from the mistake on.
    fn fail<T>(&self, place: &str, message: impl ToString) -> Parsed<T> {
        let before = &self.text[..self.text.len() - place.len()];
        let column = before.chars().count() + 1;
        let shown = before.chars().skip((column - 1).saturating_sub(CONTEXT_CHARS));
        let line = shown.clone().chain(place.chars().take(CONTEXT_CHARS));
        let line = String::from_iter(line.map(|it| if it.is_control() { ' ' } else { it }));
        // These take two columns of a terminal, and so does the ideographic space.
        let blank = |it| if is_unspaced(it) && it > '\u{3000}' { '\u{3000}' } else { ' ' };
        let marked = format!("  {line}\n  {}^", String::from_iter(shown.map(blank)));
        Err(QueryError { message: message.to_string(), column, marked })
    }

    /// What follows a keyword, if one is next.
    fn after(&self, spellings: &[&str]) -> Option<&'a str> {
        let mut found = spellings.iter().filter_map(|it| self.rest.strip_prefix(it));
        found.find(|rest| ends_a_term(rest) || rest.starts_with('(')).map(str::trim_start)
    }

    fn take(&mut self, spellings: &[&str]) -> bool {
        self.after(spellings).map(|rest| self.rest = rest).is_some()
    }

    fn any(&mut self, field: Option<&str>) -> Parsed<Node> {
        let mut nodes = vec![self.all(field)?];
        while self.take(&["OR", "||"]) {
            nodes.push(self.all(field)?);
        }
        Ok(if nodes.len() == 1 { nodes.remove(0) } else { Node::Or(nodes) })
    }

    fn all(&mut self, field: Option<&str>) -> Parsed<Node> {
        let mut nodes = Vec::new();
        loop {
            nodes.push(self.one(field)?);
            self.rest = self.rest.trim_start();
            if !self.take(&["AND", "&&"])
                && (ends_a_term(self.rest) || self.after(&["OR", "||"]).is_some())
            {
                return Ok(if nodes.len() == 1 { nodes.remove(0) } else { Node::And(nodes) });
            }
        }
    }

    fn one(&mut self, field: Option<&str>) -> Parsed<Node> {
        if self.depth == DEPTH_MAX {
            return self.fail(self.rest, format!("a query is nested at most {DEPTH_MAX} deep"));
        } else if ends_a_term(self.rest) {
            return self.fail(self.rest, "a word is missing here");
        } else if self.after(&["AND", "OR", "&&", "||"]).is_some() {
            let cause = "this needs a word on each side; to find it as a word, put it in quotes";
            return self.fail(self.rest, cause);
        }
        self.depth += 1;
        let negated =
            self.rest.strip_prefix('-').filter(|it| !ends_a_term(it) && !it.starts_with('-'));
        let node = match self.after(&["NOT"]).or(negated) {
            Some(rest) => {
                self.rest = rest;
                Node::Not(self.one(field)?.into())
            }
            None if field.is_none()
                && let Some(node) = self.with_field()? =>
            {
                node
            }
            None => self.value(field)?,
        };
        self.depth -= 1;
        Ok(node)
    }

    /// Reads a term that starts with the name of a field, and reads nothing of any other.
    fn with_field(&mut self) -> Parsed<Option<Node>> {
        let start = self.rest;
        let name = match self.quoted()? {
            Some(name) => name,
            None => {
                let tail = start.strip_prefix('@').unwrap_or(start);
                self.rest = tail.trim_start_matches(|it| is_word_char(it) || ".-$".contains(it));
                let name = &start[..start.len() - self.rest.len()];
                let is_name = name
                    .trim_start_matches(['.', '@', '$'])
                    .starts_with(|it: char| it.is_alphabetic() || it == '_');
                if !is_name || is_address(name, bare(start)) {
                    self.rest = start;
                    return Ok(None);
                }
                name.to_owned()
            }
        };
        let (spaced, is_apart) = (self.rest.trim_start(), self.rest.starts_with(' '));
        let operator = OPERATORS.into_iter().find_map(|it| Some((it, spaced.strip_prefix(it)?)));
        // In `a <div>` and `a ::b` the mark belongs to the second word.
        let is_operator = |(_, rest): &(_, &str)| {
            !is_apart || rest.starts_with(|it: char| it == ' ' || it.is_ascii_digit())
        };
        let Some((mut operator, rest)) = operator.filter(is_operator) else {
            self.rest = start;
            return Ok(None);
        };
        if start.starts_with('.') {
            return self.fail(start, "a field's name has no dot in front of it; this is not jq");
        }
        self.rest = rest.trim_start();
        if operator == ":"
            && let Some(found) = [">=", "<=", ">", "<"]
                .into_iter()
                .find_map(|it| Some((it, self.rest.strip_prefix(it)?)))
        {
            (operator, self.rest) = (found.0, found.1.trim_start());
        }
        if ends_a_term(self.rest) || self.after(&["AND", "OR"]).is_some() {
            let cause = format!(
                "a value is missing after {operator}; to find this as text, put it in quotes"
            );
            return self.fail(self.rest, cause);
        }
        match operator {
            ":" => self.value(Some(&name)),
            _ => self.comparison(&name, operator),
        }
        .map(Some)
    }

    fn comparison(&mut self, field: &str, operator: &str) -> Parsed<Node> {
        let start = self.rest;
        let (text, is_quoted) = self.text()?;
        let test = match Number::parse(text.as_bytes()) {
            _ if operator == "!=" => {
                return Ok(Node::Not(self.term(Term::equals(field, &text))?.into()));
            }
            _ if operator.starts_with('=') => return self.term(Term::equals(field, &text)),
            Some(number) if !is_quoted => Test::Numbers(between(operator, number)),
            _ if is_quoted || is_date(&text) => Test::Texts(between(operator, text)),
            _ => {
                let cause = format!(
                    "{operator} needs a number, a date or a text in quotes; to find all this as text, put it in quotes"
                );
                return self.fail(start, cause);
            }
        };
        self.term(Term::new(Some(field), test))
    }

    fn value(&mut self, field: Option<&str>) -> Parsed<Node> {
        let start = self.rest;
        if let Some(rest) = start.strip_prefix('(') {
            self.rest = rest.trim_start();
            let inner = self.any(field)?;
            let Some(rest) = self.rest.strip_prefix(')') else {
                return self.fail(start, "this ( is not closed");
            };
            self.rest = rest;
            return Ok(inner);
        } else if let Some(pattern) = regex_in(start) {
            let term = self.regex(field, pattern)?;
            self.rest = &start[pattern.len() + 2..];
            return self.term(term);
        } else if let Some(text) = self.quoted()? {
            let is_prefix = self.rest.strip_prefix('*').map(|rest| self.rest = rest).is_some();
            self.end_quoted()?;
            return match field {
                Some(field) if text.trim().is_empty() => self.term(Term::equals(field, &text)),
                None if text.trim().is_empty() => {
                    self.fail(start, "there is nothing between these quotes")
                }
                _ => self.term(Term::words(field, &text, is_prefix)),
            };
        }
        let token = bare(start);
        self.rest = &start[token.len()..];
        let (text, is_prefix) = (token.trim_end_matches('*'), token.ends_with('*'));
        let range = token
            .split_once("..")
            .map(|(low, high)| [low, high].map(|it| Number::parse(it.as_bytes())));
        match (field, range) {
            (None, _) if text.is_empty() => Ok(Node::default()),
            (Some(_), _) if text.is_empty() => self.term(Term::new(field, Test::Exists)),
            (Some(_), Some([Some(low), Some(high)])) if low > high => self.fail(start, "this range ends before it starts"),
            (Some(_), Some([Some(low), Some(high)])) => self.term(Term::new(field, Test::Numbers((Included(low), Included(high))))),
            (Some(_), _) if token.starts_with(['[', '{']) && self.rest.starts_with(" TO ") => {
                self.fail(start, "write a range as 10..20")
            }
            _ if token.starts_with('/') && [".*", "\\", "^", "["].iter().any(|it| token.contains(it)) => {
                self.fail(start, r"this regex needs a / at its end, and \/ inside; to find it as text, put it in quotes")
            }
            _ if let Some(star) = text.find('*') => {
                self.fail(&start[star..], "* stands only at the end of a word; elsewhere use a /regex/, or quotes to find a *")
            }
            _ => self.term(Term::words(field, text, is_prefix)),
        }
    }

    /// Also says whether it was in quotes.
    fn text(&mut self) -> Parsed<(String, bool)> {
        if let Some(text) = self.quoted()? {
            return self.end_quoted().map(|()| (text, true));
        }
        let token = bare(self.rest);
        self.rest = &self.rest[token.len()..];
        Ok((token.to_owned(), false))
    }

    fn quoted(&mut self) -> Parsed<Option<String>> {
        let mut letters = self.rest.chars();
        let closing = match letters.next() {
            Some('“') => '”',
            Some(mark @ ('"' | '\'')) => mark,
            _ => return Ok(None),
        };
        let mut text = String::new();
        loop {
            match letters.next() {
                None => return self.fail(self.rest, "this quote is not closed"),
                Some('\\') if letters.as_str().starts_with([closing, '\\']) => {
                    text.extend(letters.next())
                }
                Some(letter) if letter == closing => break,
                Some(letter) => text.push(letter),
            }
        }
        self.rest = letters.as_str();
        Ok(Some(text))
    }

    fn end_quoted(&self) -> Parsed<()> {
        match ends_a_term(self.rest) {
            true => Ok(()),
            false => self
                .fail(self.rest, r#"a space is missing here; inside quotes, write a quote as \""#),
        }
    }

    fn regex(&mut self, field: Option<&str>, pattern: &str) -> Parsed<Term> {
        self.regexes += 1;
        if self.regexes > REGEXES_MAX {
            return self.fail(self.rest, format!("a query has at most {REGEXES_MAX} regexes"));
        }
        let parsed = ParserBuilder::new().case_insensitive(true).build().parse(pattern).or_else(
            |error| {
                let (cause, offset) = match &error {
                    regex_syntax::Error::Parse(it) => {
                        (it.kind().to_string(), it.span().start.offset)
                    }
                    regex_syntax::Error::Translate(it) => {
                        (it.kind().to_string(), it.span().start.offset)
                    }
                    other => (other.to_string(), 0),
                };
                self.fail(&self.rest[1 + offset..], format!("this regex cannot be used: {cause}"))
            },
        )?;
        let limited = Regex::config().nfa_size_limit(Some(REGEX_BYTES_MAX));
        match Regex::builder().configure(limited).build_from_hir(&parsed) {
            Ok(regex) => Ok(Term::regex(field, regex, &parsed)),
            Err(_) => self.fail(self.rest, "this regex is too large"),
        }
    }

    fn term(&mut self, term: Term) -> Parsed<Node> {
        self.terms += 1;
        match self.terms > TERMS_MAX {
            true => self.fail(self.rest, format!("a query has at most {TERMS_MAX} terms")),
            false => Ok(Node::Term(term.into())),
        }
    }
}

/// Starts as ISO 8601 does, whose dates sort as texts.
fn is_date(text: &str) -> bool {
    text.split_once('-').is_some_and(|(year, _)| year.len() == 4 && year.parse::<u16>().is_ok())
}
