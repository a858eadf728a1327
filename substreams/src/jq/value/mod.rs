//! The values that a jq program works on, and their order.
//!
//! A value shares its parts with its copies, and is changed in place once no copy is left. That is
//! what makes `reduce` over a whole chunk take linear time.

mod error;
pub(super) mod number;
pub(super) mod operators;
pub(super) mod paths;
pub(super) mod read;
pub(super) mod write;

use std::cmp::Ordering;
use std::rc::Rc;

pub(super) use ecow::EcoString as Text;
pub(super) use error::{Error, Result};

/// A key keeps the place where it first came.
pub(super) type Map<K = Text, V = Value> = indexmap::IndexMap<K, V, foldhash::fast::RandomState>;

#[derive(Debug, Clone, Default)]
pub(super) enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    /// A JSON number that neither of those can hold, as it was written.
    Digits(Text),
    Text(Text),
    Array(Rc<Vec<Value>>),
    Object(Rc<Map>),
}

/// In the order that jq sorts them in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["null", "boolean", "number", "string", "array", "object"][self as usize]
    }
}

impl Value {
    pub fn object<const N: usize>(fields: [(&str, Self); N]) -> Self {
        Map::from_iter(fields.map(|(key, value)| (key.into(), value))).into()
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Null => Kind::Null,
            Self::Bool(_) => Kind::Boolean,
            Self::Int(_) | Self::Float(_) | Self::Digits(_) => Kind::Number,
            Self::Text(_) => Kind::String,
            Self::Array(_) => Kind::Array,
            Self::Object(_) => Kind::Object,
        }
    }

    pub fn is_true(&self) -> bool {
        !matches!(self, Self::Null | Self::Bool(false))
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn as_array(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    /// The text, or else an error with this message.
    pub fn text_or(&self, message: &str) -> Result<&str> {
        self.as_text().ok_or_else(|| Error::new(message))
    }

    /// The items, or else an error with this message.
    pub fn array_or(&self, message: &str) -> Result<&[Self]> {
        self.as_array().ok_or_else(|| Error::new(message))
    }

    /// What `.[]` gives.
    pub fn items(&self) -> Result<impl Iterator<Item = &Self>> {
        let (items, fields) = match self {
            Self::Array(items) => (&items[..], None),
            Self::Object(fields) => (&[][..], Some(fields.values())),
            _ => return Err(Error::new(format_args!("Cannot iterate over {}", self.described()))),
        };
        Ok(items.iter().chain(fields.into_iter().flatten()))
    }

    /// The order of `<`, in which NaN is less than every number, itself too.
    pub fn compare(&self, other: &Self) -> Ordering {
        self.order(other, Ordering::Less)
    }

    /// The same, but a total order, as sorting needs.
    pub fn total_order(&self, other: &Self) -> Ordering {
        self.order(other, Ordering::Equal)
    }

    fn order(&self, other: &Self, of_nans: Ordering) -> Ordering {
        let first_unequal = |pairs: &mut dyn Iterator<Item = (&Self, &Self)>| {
            let mut orders = pairs.map(|(left, right)| left.order(right, of_nans));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => left.cmp(right),
            (Self::Text(left), Self::Text(right)) => left.cmp(right),
            (Self::Bool(left), Self::Bool(right)) => left.cmp(right),
            (Self::Array(left), Self::Array(right)) => {
                first_unequal(&mut left.iter().zip(&**right)).then(left.len().cmp(&right.len()))
            }
            (Self::Object(left), Self::Object(right)) => {
                let keys = sorted_keys(left);
                keys.cmp(&sorted_keys(right)).then_with(|| {
                    first_unequal(&mut keys.iter().map(|&key| (&left[key], &right[key])))
                })
            }
            _ => number::compare(self, other, of_nans)
                .unwrap_or_else(|| self.kind().cmp(&other.kind())),
        }
    }
}

pub(super) fn sorted_keys(fields: &Map) -> Vec<&Text> {
    let mut keys = Vec::from_iter(fields.keys());
    keys.sort_unstable();
    keys
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Text(left), Self::Text(right)) => left == right,
            (Self::Array(left), Self::Array(right)) => Rc::ptr_eq(left, right) || left == right,
            (Self::Object(left), Self::Object(right)) => Rc::ptr_eq(left, right) || left == right,
            _ => self.compare(other).is_eq(),
        }
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Bool(flag)
    }
}

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Self::Int(count as i64)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<Vec<Value>> for Value {
    fn from(items: Vec<Self>) -> Self {
        Self::Array(Rc::new(items))
    }
}

impl From<Map> for Value {
    fn from(fields: Map) -> Self {
        Self::Object(Rc::new(fields))
    }
}

impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Self>>(items: I) -> Self {
        Vec::from_iter(items).into()
    }
}
