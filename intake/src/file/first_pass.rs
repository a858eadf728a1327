//! The first pass over a file, which works out how to read it and stores nothing.

use std::io::Read;

use super::encoding::Repairs;
use super::window::Window;
use super::{FileError, Format, HEAD_BYTES, Options, Plan, detect, unpack};
use crate::csv::Table;
use crate::time::Assumptions;
use crate::{DateOrder, Item, Place, Reason, Rejection, TimeReader};

/// Counts the events of the first pass, to notice a file that is being read with a wrong setting.
#[derive(Default)]
struct Tally {
    events: u64,
    /// The rejection to show: the first that is about a time, or else the first of all.
    sample: Option<(Reason, String)>,
}

impl Tally {
    fn count(&mut self, place: Place, rejection: Option<Rejection<'_>>) {
        let Some(rejection) = rejection.filter(|it| it.reason != Reason::AmbiguousDate) else {
            self.events += 1;
            return;
        };
        let is_of_time =
            |reason| matches!(reason, Reason::NoTime | Reason::BadTime | Reason::AmbiguousZone);
        let reason = rejection.reason;
        if self.sample.as_ref().is_none_or(|(known, _)| !is_of_time(*known) && is_of_time(reason)) {
            self.sample = Some((reason, format!("{place}: {reason}: {}", rejection.excerpt())));
        }
    }

    /// Fails if every line was rejected, and names the flag that is likely wrong.
    fn check(self, format: Format) -> Result<(), FileError> {
        let Some((reason, sample)) = self.sample.filter(|_| self.events == 0) else {
            return Ok(());
        };
        let flag = match reason {
            Reason::TooLarge | Reason::TooDeep => return Ok(()),
            Reason::NoTime => "--time-field",
            Reason::BadTime => "--time-field and --time-format",
            Reason::AmbiguousZone => "--zone",
            Reason::NoMatch | Reason::BadValue => "--rule",
            Reason::FieldCount | Reason::BadQuote => "--separator, --quotes and --header-line",
            _ => "--format",
        };
        Err(FileError::Unclear(format!(
            "read as {format}, it starts with no event at all; check {flag}. See {sample}"
        )))
    }
}

impl Plan {
    /// Works out how to read a file. Its `name` is only a hint.
    pub fn detect(name: &str, source: impl Read, options: Options) -> Result<Self, FileError> {
        let mut window = Window::open(unpack(source)?, HEAD_BYTES)?;
        let named = options.format.or(options.rule.as_ref().map(|_| Format::Text));
        let named =
            named.or_else(|| detect::is_msgpack(window.rest()).then_some(Format::MessagePack));
        if named != Some(Format::MessagePack) {
            if let [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] = window.rest() {
                return Err(FileError::Unclear("it is in UTF-32; save it as UTF-8".into()));
            }
            window.convert(options.encoding)?;
        }
        let format = named.or_else(|| detect::text_format(window.rest(), name, &options));
        let format = format.ok_or_else(|| {
            FileError::Unclear(
                "it does not look like JSON, MessagePack, a table, syslog or a web server's log; \
                 describe its lines with --rule, or name its format with --format, where `csv` takes \
                 a table and `text` takes any line"
                    .into(),
            )
        })?;

        let mut tally = Tally::default();
        let times = TimeReader::new(options.times.clone(), options.written);
        let mut plan = Self { format, options, table: None, times, notes: Vec::new() };
        if format == Format::Csv {
            let Self { options, times, notes, .. } = &mut plan;
            let count = |place, rejection: Option<Rejection<'_>>| tally.count(place, rejection);
            plan.table = Some(Table::detect(&mut window, options, times, count, notes)?);
        } else {
            let count = |item: Item<'_>| {
                tally.count(item.place, item.decoded.err());
                Ok::<_, FileError>(())
            };
            plan.times = plan.scan(&mut window, count, has_seen_enough)?;
        }
        let repairs = window.repairs();
        if let (None, Some(line), Some(likely)) =
            (plan.options.encoding, repairs.guessed, repairs.other_script())
        {
            return Err(FileError::Unclear(format!(
                "line {line} is not UTF-8, and does not look like Windows-1252; name its encoding \
                 with --encoding, which may be {likely}"
            )));
        }
        tally.check(format)?;
        let mut times = plan.times.rewound();
        if times.settings.order.is_none() {
            times.settings.order = infer_order(&plan.times.assumed, &mut plan.notes)?;
        }
        Ok(Self { times, ..plan })
    }
}

/// The start of a file is enough, unless the order or the year of its dates has to be inferred.
fn has_seen_enough(window: &Window<'_>, times: &TimeReader) -> bool {
    let TimeReader { assumed, settings, .. } = times;
    let order_matters =
        assumed.orders().len() < DateOrder::ALL.len() || assumed.in_several_orders.is_some();
    let needs_order = settings.order.is_none() && order_matters;
    let needs_year = settings.year.is_none() && assumed.first_year.is_some();
    window.consumed >= HEAD_BYTES as u64 / 2 && !needs_order && !needs_year
}

fn infer_order(
    assumed: &Assumptions,
    notes: &mut Vec<String>,
) -> Result<Option<DateOrder>, FileError> {
    let name =
        |order: DateOrder| [("day", "dmy"), ("month", "mdy"), ("year", "ymd")][order as usize];
    let mut examples =
        Vec::from_iter(assumed.not_in_order.iter().flatten().take(2).map(|it| format!("{it:?}")));
    examples.dedup();
    match (&assumed.orders()[..], &assumed.in_several_orders) {
        ([], _) => Err(FileError::Unclear(format!(
            "its dates are not all in one order, as {} show; --date-order dmy, mdy or ymd takes one \
             kind and rejects the others",
            examples.join(" and ")
        ))),
        (&[only], _) => {
            let (part, example) = (name(only).0, &examples[0]);
            notes.push(format!("dates were read with the {part} first, as {example} must be"));
            Ok(Some(only))
        }
        (_, None) => Ok(None),
        (orders, Some(sample)) => {
            let (parts, flags): (Vec<_>, Vec<_>) = orders.iter().copied().map(name).unzip();
            Err(FileError::Unclear(format!(
                "its dates, such as {sample:?}, may have the {} first; say which with --date-order \
                 {}, or with --time-format",
                parts.join(" or the "),
                flags.join(" or ")
            )))
        }
    }
}

/// Warnings about what had to be assumed to read the file.
pub(super) fn assumptions(times: &TimeReader, repairs: &Repairs) -> Vec<String> {
    let assumed = &times.assumed;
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
                "{} of the times fall in an hour that the zone skips or repeats; the order of the \
                 records decided which pass of a repeated hour each is in",
                assumed.at_clock_change
            )
        }),
        assumed.abbreviation.as_ref().map(|(name, offset)| {
            format!(
                "the zone {name} was read as UTC{offset}; --zone names another that is called so"
            )
        }),
        (assumed.excel_days > 0)
            .then(|| "times such as 46085.5 were read as Excel's count of days".into()),
        assumed.has_passed_midnight.then(|| {
            "its lines have times but no dates; where the time jumps back, it was read as the next day"
                .into()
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
            format!(
                "it has U+FFFD, first on line {line}, which stands for bytes that could not be read"
            )
        }),
    ];
    notes.into_iter().flatten().collect()
}
