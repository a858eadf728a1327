//! Parses requests. An unknown query parameter is an error, so a misspelt filter is never ignored.

use std::fmt::Display;

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use epochring_consumer_lib::{Client, Fallback, Selection};
use epochring_protocol::time;

use crate::error::{ApiError, ApiResult};

pub(crate) struct Params(Vec<(String, String)>);

impl<S: Send + Sync> FromRequestParts<S> for Params {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        Ok(Self(Query::try_from_uri(&parts.uri)?.0))
    }
}

impl Params {
    fn all(&mut self, name: &str) -> Vec<String> {
        self.0.extract_if(.., |(its, _)| its == name).map(|(_, value)| value).collect()
    }

    /// Takes out a parameter that may be given once.
    pub fn take<T, E: Display>(
        &mut self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> ApiResult<Option<T>> {
        let wrong = |cause: &dyn Display| ApiError::bad_request(format_args!("`{name}`: {cause}"));
        match &self.all(name)[..] {
            [] => Ok(None),
            [value] => parse(value).map(Some).map_err(|cause| wrong(&cause)),
            _ => Err(wrong(&"it is given twice")),
        }
    }

    /// Takes out `from` and `until`.
    pub fn take_range(&mut self) -> ApiResult<(Option<u64>, Option<u64>)> {
        let (from, until) = (self.take("from", time::parse)?, self.take("until", time::parse)?);
        match from.zip(until).is_some_and(|(from, until)| from > until) {
            true => Err(ApiError::bad_request("`from` is after `until`")),
            false => Ok((from, until)),
        }
    }

    /// Fails if any parameter was not taken.
    pub fn finish(self) -> ApiResult<()> {
        self.0.first().map_or(Ok(()), |(name, _)| Err(unknown(name)))
    }

    /// Builds a selection from the remaining parameters.
    pub fn into_selection(mut self, client: &Client) -> ApiResult<Selection> {
        let all = match self.take("substream", plain_name)? {
            Some(name) => client.substream(&name),
            None => client.events(),
        };
        let fallback = self.take("fallback", |name| match name {
            "compute" => Ok(Fallback::Compute),
            "wait" => Ok(Fallback::Wait),
            "report" => Ok(Fallback::Report),
            _ => Err("it is compute, wait or report"),
        })?;
        let query = self.take("q", str::parse::<String>)?.unwrap_or_default().parse()?;
        let all = all.fallback(fallback.unwrap_or_default()).matching(query);
        let narrow = |selection: Selection, (name, value): &(String, String)| match name.as_str() {
            "type" => Ok(selection.event_type(value)),
            "subtype" => Ok(selection.subtype(value)),
            "dc" => Ok(selection.dc(value)),
            _ => Err(unknown(name)),
        };
        self.0.iter().try_fold(all, narrow)
    }
}

fn unknown(name: &str) -> ApiError {
    ApiError::bad_request(format_args!("this route has no parameter {name:?}; see /openapi.yaml"))
}

/// The name in a route's path.
pub(crate) struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let Path(name) = Path::<String>::from_request_parts(parts, state).await?;
        plain_name(&name).map(Self).map_err(ApiError::bad_request)
    }
}

/// A body with the JSON content type, which a form on another site cannot send.
pub(crate) type Body<T> = Result<Json<T>, JsonRejection>;

pub(crate) fn plain_name(name: &str) -> Result<String, String> {
    match epochring_blob::is_plain_name(name) {
        true => Ok(name.to_owned()),
        false => Err(format!("a name is {}", epochring_blob::NAME_RULE)),
    }
}
