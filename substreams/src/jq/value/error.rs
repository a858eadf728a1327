//! What a program can raise and catch. The words are jq's, since `catch` makes them a value.

use std::fmt::{self, Display};

use ecow::eco_format;

use super::{Kind, Value, write};

/// A message shows this much of a value's JSON.
const SHOWN_BYTES_MAX: usize = 29;

pub(in crate::jq) type Result<T = Value> = std::result::Result<T, Error>;

#[derive(Debug)]
pub(in crate::jq) struct Error(pub Value);

impl Error {
    #[cold]
    pub fn new(message: impl Display) -> Self {
        Self(Value::Text(eco_format!("{message}")))
    }

    /// Reads as `number (1) has no keys`.
    #[cold]
    pub fn about(value: &Value, complaint: &str) -> Self {
        Self::new(format_args!("{} {complaint}", value.described()))
    }

    /// Reads as `string ("a") and number (1) cannot be added`.
    #[cold]
    pub fn about_both(left: &Value, right: &Value, complaint: &str) -> Self {
        Self::new(format_args!("{} and {} {complaint}", left.described(), right.described()))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Value::Text(message) => f.write_str(message),
            other => write!(f, "{} (not a string)", write::start_of(other, 1000)),
        }
    }
}

impl Value {
    /// Its kind, and the start of its JSON.
    pub(in crate::jq) fn described(&self) -> String {
        format!("{} ({})", self.kind().name(), self.abridged())
    }

    /// The start of its JSON.
    pub(in crate::jq) fn abridged(&self) -> String {
        let json = write::start_of(self, SHOWN_BYTES_MAX);
        if json.len() <= SHOWN_BYTES_MAX {
            return json;
        }
        let end = match self.kind() {
            Kind::String => "...\"",
            Kind::Array => "...]",
            Kind::Object => "...}",
            _ => "...",
        };
        format!("{}{end}", &json[..json.floor_char_boundary(SHOWN_BYTES_MAX - end.len())])
    }
}
