//! The columns of a table: its tags, and the stored fields under their paths.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{self, DataType, Field, SchemaRef, TimeUnit};
use epochring_blob::Kind;
use epochring_blob::query::Query;
use epochring_blob::search::{FieldPath, FieldTree, Kinds};
use serde::{Deserialize, Serialize};

use super::mixed;

/// UTC is spelled as an offset, which needs no time zone database.
pub const UTC: &str = "+00:00";

/// The name of [`Content::Repeats`], which no query can ask for.
pub const REPEATS: &str = "#repeats";

/// With this prefix, a name means the event's own field, even if a tag has the same name.
const OWN_FIELD: &str = "_raw.";

/// Around its query, these make the name of a [`Content::Search`].
const SEARCH: (&str, &str) = ("search('", "')");

/// The narrowest type that holds every value of a field exactly.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ValueType {
    Bool,
    Integer,
    Float,
    Text,
    Mixed,
    MixedWithNumbers,
}

impl ValueType {
    fn of(kinds: Kinds) -> Self {
        if kinds.are_only(&[Kind::Text]) {
            Self::Text
        } else if kinds.are_only(&[Kind::Bool]) {
            Self::Bool
        } else if kinds.are_only(&[Kind::Integer]) && kinds.fit_signed() {
            Self::Integer
        } else if kinds.are_only(&[Kind::Integer, Kind::Float]) && kinds.fit_floats() {
            Self::Float
        } else if kinds.has(Kind::Integer) || kinds.has(Kind::Float) {
            Self::MixedWithNumbers
        } else {
            Self::Mixed
        }
    }

    pub fn is_mixed(self) -> bool {
        matches!(self, Self::Mixed | Self::MixedWithNumbers)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Content {
    Time,
    Epoch,
    Dc,
    Type,
    Subtype,
    Chunk,
    Raw,
    /// How many equal rows this row stands for.
    Repeats,
    Field(FieldPath, ValueType),
    /// Whether the event matches a search query.
    Search(Query),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    pub name: String,
    pub content: Content,
    /// `SELECT *` leaves the column out.
    pub is_hidden: bool,
}

impl Column {
    /// The columns that are the same for all events of a chunk.
    pub fn tags() -> Vec<Self> {
        Self::built_in().into_iter().filter(Self::is_tag).collect()
    }

    fn built_in() -> Vec<Self> {
        use Content::*;
        let all = [
            ("_time", Time),
            ("epoch", Epoch),
            ("dc", Dc),
            ("type", Type),
            ("subtype", Subtype),
            ("_chunk", Chunk),
            ("_raw", Raw),
        ];
        let column = |(name, content): (&str, Content)| Self {
            name: name.into(),
            is_hidden: matches!(content, Chunk | Raw),
            content,
        };
        all.map(column).into()
    }

    pub fn is_tag(&self) -> bool {
        !matches!(
            self.content,
            Content::Raw | Content::Repeats | Content::Field(..) | Content::Search(_)
        )
    }

    pub fn field(&self) -> Field {
        let data_type = match &self.content {
            Content::Time => DataType::Timestamp(TimeUnit::Nanosecond, Some(UTC.into())),
            Content::Epoch | Content::Repeats | Content::Field(_, ValueType::Integer) => {
                DataType::Int64
            }
            Content::Field(_, ValueType::Bool) | Content::Search(_) => DataType::Boolean,
            Content::Field(_, ValueType::Float) => DataType::Float64,
            Content::Raw => return mixed::field(&self.name, false),
            Content::Field(_, of) if of.is_mixed() => {
                return mixed::field(&self.name, *of == ValueType::MixedWithNumbers);
            }
            _ => DataType::Utf8View,
        };
        Field::new(&self.name, data_type, true)
    }

    pub fn schema_of(columns: &[Self]) -> SchemaRef {
        Arc::new(datatypes::Schema::new(Vec::from_iter(columns.iter().map(Self::field))))
    }
}

#[derive(Debug)]
pub struct Schema {
    pub fields: FieldTree,
    /// Includes the hidden columns.
    pub columns: Vec<Column>,
    places: HashMap<String, usize>,
}

impl Schema {
    pub fn of_events(fields: FieldTree) -> Self {
        Self::new(Column::built_in(), fields)
    }

    /// A schema without tags, for a table from a file.
    pub fn of_rows(fields: FieldTree) -> Self {
        Self::new(Vec::new(), fields)
    }

    /// A dot inside a key is escaped with a backslash only if the name would be ambiguous.
    fn new(mut columns: Vec<Column>, fields: FieldTree) -> Self {
        let (listed, mut uses) = (fields.list(), HashMap::<String, usize>::new());
        listed.iter().for_each(|(path, ..)| *uses.entry(path.join(".")).or_default() += 1);
        let built_in = columns.len();
        for (path, kinds, has_own_members) in listed {
            let is_plain = uses[&path.join(".")] == 1 && !path.iter().any(|key| key.contains('\\'));
            let mut name = if is_plain { path.join(".") } else { path.to_string() };
            let is_taken = |it: &Column| it.name == name || name.starts_with(OWN_FIELD);
            if columns[..built_in].iter().any(is_taken) {
                name.insert_str(0, OWN_FIELD);
            }
            let content = Content::Field(path, ValueType::of(kinds));
            columns.push(Column { name, content, is_hidden: has_own_members });
        }
        let places = columns.iter().enumerate().map(|(at, it)| (it.name.clone(), at)).collect();
        Self { fields, columns, places }
    }

    pub fn column(&self, name: &str) -> Option<Column> {
        if let Some(&place) = self.places.get(name) {
            return Some(self.columns[place].clone());
        }
        if let Some(query) = name.strip_prefix(SEARCH.0).and_then(|it| it.strip_suffix(SEARCH.1)) {
            let content = Content::Search(query.parse().ok()?);
            return Some(Column { name: name.into(), content, is_hidden: true });
        }
        let path = path_named(name);
        let value_type = ValueType::of(self.fields.kinds_at(&path)?);
        let content = Content::Field(path, value_type);
        Some(Column { name: name.into(), content, is_hidden: true })
    }
}

pub fn search_column(query: &Query) -> String {
    [SEARCH.0, query.as_str(), SEARCH.1].concat()
}

/// The field that a column name refers to, if it is not a tag's name.
pub fn path_named(name: &str) -> FieldPath {
    name.strip_prefix(OWN_FIELD).unwrap_or(name).into()
}

/// What a column's type is called in answers.
pub fn type_name(field: &Field) -> &'static str {
    match field.data_type() {
        _ if mixed::is_marked(field) => "json",
        DataType::Boolean => "boolean",
        DataType::Timestamp(..) => "timestamp",
        DataType::Date32 | DataType::Date64 => "date",
        DataType::Duration(_) | DataType::Interval(_) => "interval",
        other if other.is_integer() => "integer",
        other if other.is_numeric() => "float",
        other if other.is_nested() => "json",
        _ => "text",
    }
}
