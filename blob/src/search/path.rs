//! The name of a field, however deep it lies.

use std::fmt;
use std::ops::Deref;

use serde::{Deserialize, Serialize};

/// The keys that lead to a field. As text they are joined by dots, and a dot or a backslash
/// inside a key has a backslash before it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FieldPath(pub Vec<String>);

impl From<&str> for FieldPath {
    fn from(text: &str) -> Self {
        let (mut keys, mut key, mut letters) = (Vec::new(), String::new(), text.chars().peekable());
        while let Some(letter) = letters.next() {
            match letter {
                '.' => keys.push(std::mem::take(&mut key)),
                '\\' => key.push(letters.next_if(|it| matches!(it, '.' | '\\')).unwrap_or('\\')),
                _ => key.push(letter),
            }
        }
        keys.push(key);
        Self(keys)
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self.0.iter().map(|key| key.replace('\\', r"\\").replace('.', r"\."));
        f.write_str(&Vec::from_iter(keys).join("."))
    }
}

impl Deref for FieldPath {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.0
    }
}
