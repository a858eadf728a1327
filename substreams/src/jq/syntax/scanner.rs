//! Takes names, numbers and marks off the front of a program.

use super::Mistake;

pub(super) type Parsed<'s, T> = Result<T, Mistake<'s>>;

#[derive(Clone, Copy)]
pub(super) struct Scanner<'s> {
    /// Starts with neither a space nor a comment, except inside a string.
    pub rest: &'s str,
}

impl<'s> Scanner<'s> {
    pub fn new(code: &'s str) -> Self {
        let mut scanner = Self { rest: code };
        scanner.take(0);
        scanner
    }

    /// Takes `bytes`, and the spaces and comments after them.
    pub fn take(&mut self, bytes: usize) -> &'s str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest.trim_ascii_start();
        while self.rest.starts_with('#') {
            self.rest = self.rest.trim_start_matches(|letter| letter != '\n').trim_ascii_start();
        }
        taken
    }

    /// Takes a mark or a whole word, if that comes next.
    pub fn eat(&mut self, token: &str) -> bool {
        let is_next = self.is_at(token);
        if is_next {
            self.take(token.len());
        }
        is_next
    }

    pub fn is_at(&self, token: &str) -> bool {
        self.rest.starts_with(token)
            && (name_length(token) == 0 || name_length(self.rest) == token.len())
    }

    pub fn expect(&mut self, token: &str) -> Parsed<'s, ()> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    pub fn expected(&self, what: &str) -> Mistake<'s> {
        self.mistake(format!("expected {what}"))
    }

    pub fn mistake(&self, message: impl Into<String>) -> Mistake<'s> {
        Mistake { message: message.into(), place: self.rest }
    }

    /// Takes a name that stands right after `prefix`, and returns both.
    pub fn name(&mut self, prefix: &str) -> Option<&'s str> {
        let length = name_length(self.rest.strip_prefix(prefix)?);
        (length > 0).then(|| self.take(prefix.len() + length))
    }

    pub fn variable(&mut self) -> Parsed<'s, &'s str> {
        self.name("$").ok_or_else(|| self.expected("a variable, such as $x"))
    }

    pub fn number(&mut self) -> Option<&'s str> {
        let bytes = self.rest.as_bytes();
        let digits_end =
            |from| from + bytes[from..].iter().take_while(|it| it.is_ascii_digit()).count();
        let mut end = digits_end(0);
        if bytes.get(end) == Some(&b'.') {
            end = digits_end(end + 1);
        }
        if matches!(&bytes[..end], b"" | b".") {
            return None;
        }
        if matches!(bytes.get(end), Some(b'e' | b'E')) {
            let start = end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-')));
            end = Some(digits_end(start)).filter(|&it| it > start).unwrap_or(end);
        }
        Some(self.take(end))
    }
}

fn name_length(text: &str) -> usize {
    match text.starts_with(|first: char| first.is_ascii_digit()) {
        true => 0,
        false => text.bytes().take_while(|&it| it.is_ascii_alphanumeric() || it == b'_').count(),
    }
}
