//! Logs, which go to standard error.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

/// Logs lines of `time level source: message`. The processes of one `up` share a terminal,
/// so each names itself as `source`. Libraries log only their warnings.
pub fn init(source: String, level: Level) {
    let targets =
        Targets::new().with_default(level.min(Level::WARN)).with_target("epochring", level);
    let lines = tracing_subscriber::fmt::layer()
        .event_format(Line(source))
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(targets).init();
}

/// The format of a line, with the name of its source.
struct Line(String);

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let (time, level) = (jiff::Timestamp::now(), event.metadata().level());
        write!(writer, "{time:.3} {level:>5} {}: ", self.0)?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
