//! `GET /v1/search`: the hits of a query, their number, a field's values among them, or one hit's
//! neighbours.

use std::convert::Infallible;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Json, Response};
use epochring_consumer_lib::{
    Context, Counts, Error, Gap, Hit, HitId, Hits, SOURCE_FIELDS, Search,
};
use epochring_monitoring::json;
use epochring_protocol::time;
use epochring_runtime::clock::timeout;
use epochring_runtime::task::block_unless;
use serde_json::{Value, json};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::body::{self, BodyWriter, Truncated};
use crate::error::{ApiError, ApiResult};
use crate::params::Params;
use crate::read::{JSON_LINES, truncate};
use crate::{Console, Shared};

/// As for SQL.
pub(crate) const TIME_MAX: Duration = Duration::from_secs(60);
const RUNNING_MAX: usize = 8;

const TOP_USUAL: u64 = 10;
const TOP_MAX: u64 = 10_000;
const CONTEXT_USUAL: u64 = 10;

/// So few are written in less time than a thread takes to hand over its other tasks.
const BRIEF_HITS_MAX: usize = 200;

/// Lets only so many searches work at once. The limit on open reads bounds those that wait.
pub(crate) struct Turns(Semaphore);

impl Default for Turns {
    fn default() -> Self {
        Self(Semaphore::new(RUNNING_MAX))
    }
}

impl Turns {
    pub async fn take(&self) -> Result<SemaphorePermit<'_>, Error> {
        let busy =
            || Error::Unavailable(format!("{RUNNING_MAX} searches are running, which is the most"));
        timeout(TIME_MAX, self.0.acquire()).await.ok().and_then(Result::ok).ok_or_else(busy)
    }
}

enum Answer {
    Hits { has_tags: bool },
    Count,
    Histogram(Option<u64>),
    Top(String),
    Context(HitId, u64, Vec<String>),
}

impl Answer {
    fn take(params: &mut Params) -> ApiResult<Self> {
        let text = |text: &str| Ok::<_, Infallible>(text.to_owned());
        let count = params.take("count", str::parse::<bool>)?.filter(|&it| it).map(|_| Self::Count);
        let every = params.take("every", |text| match text {
            "auto" => Ok(None),
            _ => time::parse_length(text)
                .and_then(|it| (it > 0).then_some(Some(it)).ok_or("it is at least 1s".into())),
        })?;
        let (top, around) = (params.take("top", text)?, params.take("around", str::parse)?);
        let mut context = None;
        if let Some(id) = around {
            let count = params.take("context", |text| at_most(Context::COUNT_MAX, text))?;
            let fields = params.take("source", text)?.unwrap_or(SOURCE_FIELDS.join(","));
            let fields = fields.split(',').filter(|it| !it.is_empty()).map(String::from).collect();
            context = Some(Self::Context(id, count.unwrap_or(CONTEXT_USUAL), fields));
        }
        let hits = params.take("format", |format| match format {
            "items" | "hits" => Ok(Self::Hits { has_tags: format == "hits" }),
            _ => Err("it is items or hits"),
        })?;
        let mut asked = [every.map(Self::Histogram).or(count), top.map(Self::Top), context, hits]
            .into_iter()
            .flatten();
        match (asked.next(), asked.next()) {
            (first, None) => Ok(first.unwrap_or(Self::Hits { has_tags: false })),
            _ => Err(ApiError::bad_request(
                "give only one of `count` or `every`, `top`, `around` and `format`",
            )),
        }
    }
}

fn at_most(most: u64, text: &str) -> Result<u64, String> {
    text.parse().ok().filter(|&it| it <= most).ok_or(format!("it is a whole number up to {most}"))
}

pub(crate) async fn serve(State(console): Shared, mut params: Params) -> ApiResult<Response> {
    let ((from, until), answer) = (params.take_range()?, Answer::take(&mut params)?);
    let (limit, before) = match answer {
        Answer::Hits { .. } => {
            (params.take("limit", str::parse)?, params.take("before", str::parse)?)
        }
        Answer::Top(_) => (params.take("limit", |text| at_most(TOP_MAX, text))?, None),
        _ => (None, None),
    };
    let (selection, slot) = (params.into_selection(&console.client)?, console.reads.acquire()?);
    let search = selection.search(from.unwrap_or(0)..until.unwrap_or(u64::MAX)).timeout(TIME_MAX);
    let Answer::Hits { has_tags } = answer else {
        let answered =
            console.stop.run_until_cancelled(summarize(&console, search, answer, limit)).await;
        return answered.ok_or_else(ApiError::stopping)?;
    };

    let mut hits =
        before.into_iter().fold(search.limit(limit.unwrap_or(u64::MAX)), Search::before).hits();
    // The response begins with the first hits, so that a failure before them gets its status code.
    let first = loop {
        match next(&console, &mut hits).await? {
            Some(found) if found.is_empty() => {}
            found => break found.unwrap_or_default(),
        }
    };
    if let Some(gap) = first.iter().find_map(|hit| hit.as_ref().err()).filter(|_| !has_tags) {
        return Err(Error::Gap(gap.clone()).into());
    }
    let body = body::streamed(slot, async move |writer| {
        send(&console, &writer, (first, hits), has_tags).await
    });
    Ok(([(CONTENT_TYPE, JSON_LINES)], body).into_response())
}

/// A reader that is slow holds no turn while it is waited for.
async fn next(console: &Console, hits: &mut Hits) -> Result<Option<Vec<Result<Hit, Gap>>>, Error> {
    let _turn = console.searches.take().await?;
    let stopping = || Error::Unavailable("the console is stopping".into());
    console.stop.run_until_cancelled(hits.next_some()).await.ok_or_else(stopping)?.transpose()
}

async fn send(
    console: &Console,
    writer: &BodyWriter,
    (mut found, mut hits): (Vec<Result<Hit, Gap>>, Hits),
    has_tags: bool,
) -> Result<(), Truncated> {
    loop {
        let mut lines = Vec::new();
        let written = block_unless(found.len() < BRIEF_HITS_MAX, || {
            found.iter().try_for_each(|hit| {
                match (hit, has_tags) {
                    (Ok(hit), true) => json::write_hit(hit, &mut lines),
                    (Ok(hit), false) => lines.extend(hit.json().bytes().chain([b'\n'])),
                    (Err(gap), true) => {
                        lines.extend(format!("{}\n", json!({ "gap": json::gap(gap) })).bytes())
                    }
                    (Err(gap), false) => return Err(Error::Gap(gap.clone())),
                }
                Ok(())
            })
        });
        writer.count_items(&found);
        if !lines.is_empty() {
            writer.send(lines).await?;
        }
        found = match async {
            written?;
            next(console, &mut hits).await
        }
        .await
        {
            Ok(Some(found)) => found,
            Ok(None) => return Ok(()),
            Err(error) => return truncate(writer, &error).await,
        };
    }
}

async fn summarize(
    console: &Console,
    search: Search,
    answer: Answer,
    limit: Option<u64>,
) -> ApiResult<Response> {
    let _turn = console.searches.take().await?;
    let total = |counts: &Counts| json!({ "count": counts.hits, "gaps": gaps(&counts.gaps) });
    // Values and events go in as they are, since a `Value` would round their numbers.
    let with_array = |head: Value, name, items: Vec<Vec<u8>>| {
        let body = [json::up_to_array(&head, name), items.join(&b','), b"]}".into()].concat();
        ([(CONTENT_TYPE, "application/json")], body).into_response()
    };
    Ok(match answer {
        Answer::Histogram(every) => {
            let histogram = search.histogram(every).await?;
            let mut answer = total(&histogram.total);
            (answer["every"], answer["slots"]) = (histogram.every.into(), json!(histogram.slots));
            Json(answer).into_response()
        }
        Answer::Top(field) => {
            let top = search.top(&field, limit.unwrap_or(TOP_USUAL) as usize).await?;
            let mut head = total(&top.total);
            head["error_max"] = top.error_max.into();
            let item = |(value, count): &(String, u64)| {
                format!(r#"{{"value":{value},"count":{count}}}"#).into()
            };
            with_array(head, "values", top.values.iter().map(item).collect())
        }
        Answer::Context(id, count, fields) => {
            let context =
                search.context(&id, count, &fields).await?.ok_or_else(|| not_stored(&id))?;
            let head = json!({ "source": context.source.as_str(), "gaps": gaps(&context.gaps) });
            let item = |hit| {
                let mut line = Vec::new();
                json::write_hit(hit, &mut line);
                line
            };
            with_array(head, "hits", context.hits.iter().map(item).collect())
        }
        Answer::Count | Answer::Hits { .. } => Json(total(&search.count().await?)).into_response(),
    })
}

pub(crate) fn not_stored(id: &HitId) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, format!("the event {id} is not stored"))
}

fn gaps(gaps: &[Gap]) -> Value {
    gaps.iter().map(json::gap).collect()
}
