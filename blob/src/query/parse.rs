//! Reads the text of a query.
//!
//! ```text
//! query  = all { "OR" all }
//! all    = one { [ "AND" ] one }
//! one    = ( "NOT" | "-" ) one | [ field ":" ] value | field comparison text
//! value  = "(" query ")" | "/" regex "/" | text [ "*" ] | bound ".." bound | "*"
//! ```

use regex_automata::meta::Regex;
use regex_syntax::ParserBuilder;

use super::dates::period_of;
use super::scalar::{Field, Number};
use super::term::{Term, Test};
use super::tokens::{
    bare, between, comparison_at, control_at, ends_a_term, is_address, range_in, regex_in,
};
use super::{Node, QueryError};
use crate::words::is_word_char;

const QUERY_BYTES_MAX: usize = 16 << 10;
const TERMS_MAX: usize = 256;
const DEPTH_MAX: usize = 32;
const REGEXES_MAX: usize = 8;
const REGEX_BYTES_MAX: usize = 2 << 20;

/// The longer ones come first.
const OPERATORS: [&str; 8] = [">=", "<=", "!=", "==", "=", ">", "<", ":"];

type Parsed<T> = Result<T, QueryError>;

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

impl<'a> Parser<'a> {
    fn fail<T>(&self, place: &str, message: impl ToString) -> Parsed<T> {
        Err(QueryError::new(self.text, place, message.to_string()))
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
        self.refuse_small_operator(field)?;
        self.depth += 1;
        // Lucene has these two, but before a digit they are more likely text.
        let starts_a_term =
            |it: &&str| it.starts_with(|it: char| it.is_alphabetic() || "_\"(".contains(it));
        self.rest = self.rest.strip_prefix('+').filter(starts_a_term).unwrap_or(self.rest);
        let negated =
            self.rest.strip_prefix('-').filter(|it| !ends_a_term(it) && !it.starts_with('-'));
        let negated = negated.or(self.rest.strip_prefix('!').filter(starts_a_term));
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

    /// In `file not found` the second word is a word, but before a field it was meant as an operator.
    fn refuse_small_operator(&mut self, field: Option<&str>) -> Parsed<()> {
        let (start, Some(next)) = (self.rest, self.after(&["and", "or", "not"])) else {
            return Ok(());
        };
        self.rest = next;
        if field.is_some() || next.starts_with('(') || matches!(self.with_field(), Ok(Some(_))) {
            return self.fail(
                start,
                "write AND, OR and NOT in capitals; to find this as a word, put it in quotes",
            );
        }
        self.rest = start;
        Ok(())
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
        } else if start.starts_with("_exists_:") {
            return self.fail(start, "write this as field:*");
        } else if name == "_time" && start.starts_with('_') {
            return self.fail(
                start,
                "give the range of time apart from the query; an event's own field is _raw._time",
            );
        }
        self.rest = rest.trim_start();
        if let Some(found) = comparison_at(self.rest).filter(|_| operator == ":") {
            (operator, self.rest) = found;
        }
        if ends_a_term(self.rest) || self.after(&["AND", "OR"]).is_some() {
            let cause = format!(
                "a value is missing after {operator}; to find this as text, put it in quotes"
            );
            return self.fail(self.rest, cause);
        }
        let is_bare = start.starts_with(&name) && !self.rest.starts_with(['"', '\'', '“', '(']);
        let node = match operator {
            ":" => self.value(Some(&name)),
            _ => self.comparison(&name, operator),
        }?;
        let is_text =
            matches!(&node, Node::Term(it) if matches!(it.test, Test::Words(_) | Test::Equals(_)));
        if !is_bare || !is_text || operator == "==" || Field::new(&name).tag.is_some() {
            return Ok(Some(node));
        }
        let typed = &start[..start.len() - self.rest.len()];
        let pasted = Term::pasted(&name, typed.trim_end_matches('*'), typed.ends_with('*'));
        Ok(Some(Node::Or(vec![node, Node::Term(pasted.into())])))
    }

    fn comparison(&mut self, field: &str, operator: &str) -> Parsed<Node> {
        let start = self.rest;
        let (text, is_quoted) = self.text()?;
        let test = match Number::parse(text.as_bytes()) {
            _ if operator.contains('=') && text.ends_with('*') && !is_quoted => {
                return self.fail(
                    start,
                    format!(
                        "{operator} takes a whole value; for the start of one write {field}:{text}"
                    ),
                );
            }
            _ if operator == "!=" => {
                return Ok(Node::Not(self.term(Term::equals(field, &text))?.into()));
            }
            _ if operator.starts_with('=') => return self.term(Term::equals(field, &text)),
            Some(number) if !is_quoted => Test::Numbers(between(operator, (number, number))),
            _ if let Some(period) = period_of(&text) => {
                Test::Times(between(operator, period.into_inner()))
            }
            _ if is_quoted => Test::Texts(between(operator, (text.clone(), text))),
            _ => {
                let cause = format!(
                    "{operator} needs a number, a date such as 2026-03-01, or a text in quotes; to find all this as text, put it in quotes"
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
        } else if let (Some(field), Some((operator, rest))) = (field, comparison_at(start)) {
            self.rest = rest;
            return self.comparison(field, operator);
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
        match (field, range_in(token)) {
            (None, _) if text.is_empty() => Ok(Node::default()),
            (Some(_), _) if text.is_empty() => self.term(Term::new(field, Test::Exists)),
            (Some(_), Some((_, true))) => self.fail(start, "this range ends before it starts"),
            (Some(_), Some((range, _))) => self.term(Term::new(field, range)),
            (Some(_), _) if token.starts_with(['[', '{']) && self.rest.starts_with(" TO ") => {
                self.fail(start, "write a range as 10..20")
            }
            _ if token.starts_with('/') && [".*", "\\", "^", "["].iter().any(|it| token.contains(it)) => {
                self.fail(start, r"this regex needs a / at its end, and \/ inside; to find it as text, put it in quotes")
            }
            _ if let Some(star) = text.find('*') => {
                self.fail(&start[star..], "* stands only at the end of a word; elsewhere use a /regex/, or quotes to find a *")
            }
            // A date runs into its time of day, as in 01T10, with no break between the words.
            _ => self.term(Term::words(field, text, is_prefix || period_of(text).is_some())),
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
                Some('\\') if let Some(control) = control_at(letters.as_str()) => {
                    text.push(control);
                    letters.nth("u00xx".len() - 1);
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
