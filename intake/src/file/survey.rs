//! The first pass over a file, which stores nothing.

use std::io::Read;

use super::window::Window;
use super::{FileError, Format, HEAD_BYTES, Options, Plan, detect, open};
use crate::csv::Table;
use crate::time::Assumptions;
use crate::{DateOrder, Item, Reason, TimeReader};

/// How the items at the start of a file fared.
#[derive(Default)]
struct Trial {
    events: u64,
    /// The first rejection, unless a later one is for its time.
    telling: Option<(Reason, String)>,
}

impl Trial {
    fn count(&mut self, item: Item<'_>) {
        let rejection = match item.decoded {
            Err(rejection) if rejection.reason != Reason::AmbiguousDate => rejection,
            _ => return self.events += 1,
        };
        let is_of_time = |reason| matches!(reason, Reason::NoTime | Reason::BadTime);
        if self
            .telling
            .as_ref()
            .is_none_or(|(known, _)| !is_of_time(*known) && is_of_time(rejection.reason))
        {
            let text = format!("{}: {}: {}", item.place, rejection.reason, rejection.excerpt());
            self.telling = Some((rejection.reason, text));
        }
    }

    /// One bad line is a bad line. Nothing but bad lines is a wrong setting.
    fn verdict(self, format: Format) -> Result<(), FileError> {
        let Some((reason, sample)) = self.telling.filter(|_| self.events == 0) else {
            return Ok(());
        };
        let flag = match reason {
            Reason::TooLarge | Reason::TooDeep => return Ok(()),
            Reason::NoTime => "--time-field",
            Reason::BadTime => "--time-field and --time-format",
            Reason::NoMatch | Reason::BadValue => "--rule",
            Reason::FieldCount | Reason::BadQuote => "--separator and --header-line",
            _ => "--format",
        };
        Err(FileError::Unclear(format!(
            "read as {format}, it starts with no event at all; check {flag}. See {sample}"
        )))
    }
}

impl Plan {
    /// Settles how a file is read. Its `name` is only a hint.
    pub fn survey(name: &str, source: impl Read, mut options: Options) -> Result<Self, FileError> {
        let mut window = open(source)?;
        let named = options.format.or(options.rule.as_ref().map(|_| Format::Text));
        let named =
            named.or_else(|| detect::is_msgpack(window.rest()).then_some(Format::MessagePack));
        if named != Some(Format::MessagePack) {
            window.convert(options.encoding);
        }
        let format = named.or_else(|| detect::text_format(window.rest(), name, &options));
        let format = format.ok_or_else(|| {
            FileError::Unclear(
                "it is not JSON, MessagePack, CSV, syslog or an access log; describe its lines \
                 with --rule, or name its format with --format, where `text` takes any line"
                    .into(),
            )
        })?;

        let (mut trial, mut notes) = (Trial::default(), Vec::new());
        let (assumed, table) = if format == Format::Csv {
            let mut times = TimeReader::new(options.times.clone(), options.written);
            let count = |item: Result<(), Item<'_>>| match item {
                Ok(()) => trial.events += 1,
                Err(rejected) => trial.count(rejected),
            };
            let table = Table::survey(&mut window, &options, &mut times, count, &mut notes)?;
            (times.assumed, Some(table))
        } else {
            let plan = Self { format, options: options.clone(), table: None, notes: Vec::new() };
            (plan.try_out(&mut window, &mut trial)?, None)
        };
        if let Some(line) = window.repairs().foreign.filter(|_| options.encoding.is_none()) {
            return Err(FileError::Unclear(format!(
                "line {line} is not UTF-8, and does not look like Windows-1252; name its encoding \
                 with --encoding"
            )));
        }
        trial.verdict(format)?;
        if options.times.order.is_none() {
            options.times.order = settle_order(assumed, &mut notes)?;
        }
        Ok(Self { format, options, table, notes })
    }

    /// Reads the start of the file, or all of it if the order of its dates is open.
    fn try_out(
        &self,
        window: &mut Window<'_>,
        trial: &mut Trial,
    ) -> Result<Assumptions, FileError> {
        let mut decoder = self.decoder();
        let mut parser = self.parser(&mut decoder);
        while parser.step(window, &mut |item| {
            trial.count(item);
            Ok::<_, FileError>(())
        })? {
            let Assumptions { only_day_first, only_month_first, either_order, .. } =
                &parser.times().assumed;
            let has_slashes =
                [only_day_first, only_month_first, either_order].iter().any(|it| it.is_some());
            if window.consumed >= HEAD_BYTES as u64 / 2
                && !(has_slashes && self.options.times.order.is_none())
            {
                break;
            }
        }
        Ok(parser.times().assumed.clone())
    }
}

fn settle_order(
    assumed: Assumptions,
    notes: &mut Vec<String>,
) -> Result<Option<DateOrder>, FileError> {
    let (order, name, sample) = match (
        assumed.only_day_first,
        assumed.only_month_first,
        assumed.either_order,
    ) {
        (None, None, None) => return Ok(None),
        (Some(sample), None, _) => (DateOrder::DayFirst, "day", sample),
        (None, Some(sample), _) => (DateOrder::MonthFirst, "month", sample),
        (Some(one), Some(other), _) => {
            return Err(FileError::Unclear(format!(
                "it has dates with the day first ({one:?}) and with the month first ({other:?}); \
                 --date-order dmy or mdy takes one kind and rejects the other"
            )));
        }
        (None, None, Some(sample)) => {
            return Err(FileError::Unclear(format!(
                "its dates, such as {sample:?}, may have the day or the month first; say which \
                 with --date-order dmy or mdy, or with --time-format"
            )));
        }
    };
    notes.push(format!("dates were read with the {name} first, as {sample:?} must be"));
    Ok(Some(order))
}

/// What reading had to assume, in words.
pub(super) fn assumptions(times: &TimeReader, window: &Window<'_>) -> Vec<String> {
    let (assumed, repairs) = (&times.assumed, window.repairs());
    let is_zone_assumed = assumed.without_zone > 0 && times.settings.zone.is_none();
    let notes = [
        is_zone_assumed.then(|| "times with no zone were read as UTC; --zone names another".into()),
        (assumed.without_clock > 0).then(|| {
            "dates with no time of day were read as midnight; --time-field date,time joins two \
             columns"
                .into()
        }),
        (assumed.at_clock_change > 0).then(|| {
            format!(
                "{} of the times fall in an hour that the zone skips or repeats, and were read by \
                 the clock from before the change",
                assumed.at_clock_change
            )
        }),
        assumed.first_year.filter(|_| times.settings.year.is_none()).map(|year| {
            format!("times with no year were read as starting in {year}; --year names another")
        }),
        repairs.guessed.map(|line| {
            format!(
                "bytes that are not UTF-8, first on line {line}, were read as Windows-1252; \
                 --encoding names another"
            )
        }),
        repairs.replaced.map(|line| {
            format!("bytes that are not in its encoding, first on line {line}, became U+FFFD")
        }),
    ];
    notes.into_iter().flatten().collect()
}
