//! Improves DataFusion's errors: suggests names for an unknown field, and shortens type errors.

use std::collections::BTreeSet;

use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;

use super::catalog::Catalog;
use crate::error::{Error, Place, with_sql_type_names};
use crate::table::EventTable;

const SUGGESTIONS_MAX: usize = 3;
const SIMILARITY_MIN: f64 = 0.5;

pub(super) fn explain(error: DataFusionError, catalog: &Catalog<'_>) -> Error {
    let DataFusionError::SchemaError(cause, _) = error.find_root() else {
        return wrong_call(&error.find_root().message(), catalog).unwrap_or_else(|| error.into());
    };
    let SchemaError::FieldNotFound { field, valid_fields } = &**cause else { return error.into() };
    let name = &field.name;
    let place = Place::of(&error).or(catalog.outline.names.get(name).copied().flatten());
    if catalog.fields().any(|(_, it)| it.name() == name) {
        let table = field.relation.as_ref().map_or("this part of the query", |it| it.table());
        return Error::UnknownField(format!("{table} has no column {name}"), place);
    }
    let stored = catalog.event_tables().flat_map(|table| &table.schema.columns).map(|it| &*it.name);
    let advice = nearest(name, stored.chain(valid_fields.iter().map(|column| &*column.name)));
    let is_empty = |table: &&EventTable| table.schema.fields == Default::default();
    let advice = match catalog.event_tables().find(is_empty).map(|table| &table.scope.types) {
        Some(Some(types)) => format!("nothing of the type {} is stored", types.join(" or ")),
        Some(None) => "nothing is stored".into(),
        None => match advice {
            Some(advice) if catalog.outline.quoted.contains(name) => {
                format!("{advice} Put text in 'single quotes'")
            }
            Some(advice) => advice,
            None => "DESCRIBE lists the fields, and text goes in 'single quotes'".into(),
        },
    };
    Error::UnknownField(format!("there is no field {name}; {advice}"), place)
}

/// Keeps only the call from DataFusion's message, which first says why each signature fails.
fn wrong_call(message: &str, catalog: &Catalog<'_>) -> Option<Error> {
    let call = message.split_once("given name and argument types '")?.1.split_once("'. ")?.0;
    let place = catalog.outline.functions.get(call.split_once('(')?.0).copied().flatten();
    let cause =
        format!("there is no {}; CAST or TRY_CAST changes a type", with_sql_type_names(call));
    Some(Error::Mistake(cause, place))
}

/// Suggests the known names that are most like `name`, if any is close.
pub(super) fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let lower = name.to_lowercase();
    let similarity = |other: &str| {
        let other = other.to_lowercase();
        // A path may have been given by its end alone.
        let is_end = other.strip_suffix(&lower).is_some_and(|start| start.ends_with('.'));
        strsim::normalized_damerau_levenshtein(&lower, &other).max(if is_end { 0.7 } else { 0.0 })
    };
    let mut close =
        Vec::from_iter(BTreeSet::from_iter(known).into_iter().map(|it| (similarity(it), it)));
    close.retain(|(similarity, _)| *similarity >= SIMILARITY_MIN);
    close.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.len().cmp(&b.1.len())));
    let names = Vec::from_iter(close.iter().take(SUGGESTIONS_MAX).map(|(_, name)| *name));
    (!names.is_empty()).then(|| format!("did you mean {}?", names.join(" or ")))
}
