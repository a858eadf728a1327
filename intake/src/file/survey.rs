//! The first pass over a file, which stores nothing.

use std::io::Read;

use super::encoding::Repairs;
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
        let is_of_time =
            |reason| matches!(reason, Reason::NoTime | Reason::BadTime | Reason::AmbiguousZone);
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
    /// Settles how a file is read. Its `name` is only a hint.
    pub fn detect(name: &str, source: impl Read, options: Options) -> Result<Self, FileError> {
        let mut window = open(source)?;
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

        let (mut trial, mut notes) = (Trial::default(), Vec::new());
        let mut times = TimeReader::new(options.times.clone(), options.written);
        let (times, table) = if format == Format::Csv {
            let count = |item: Result<(), Item<'_>>| match item {
                Ok(()) => trial.events += 1,
                Err(rejected) => trial.count(rejected),
            };
            let table = Table::detect(&mut window, &options, &mut times, count, &mut notes)?;
            (times, Some(table))
        } else {
            let plan =
                Self { format, options: options.clone(), table: None, times, notes: Vec::new() };
            (plan.try_out(&mut window, &mut trial)?, None)
        };
        let repairs = window.repairs();
        if let (None, Some(line), Some(likely)) =
            (options.encoding, repairs.guessed, repairs.other_script())
        {
            return Err(FileError::Unclear(format!(
                "line {line} is not UTF-8, and does not look like Windows-1252; name its encoding \
                 with --encoding, which may be {likely}"
            )));
        }
        trial.verdict(format)?;
        let mut rewound = times.rewound();
        if options.times.order.is_none() {
            rewound.settings.order = settle_order(&times.assumed, &mut notes)?;
        }
        Ok(Self { format, options, table, times: rewound, notes })
    }

    /// Reads the start of the file, or all of it if its dates leave their order or their year open.
    fn try_out(&self, window: &mut Window<'_>, trial: &mut Trial) -> Result<TimeReader, FileError> {
        let mut decoder = self.decoder();
        let mut parser = self.parser(&mut decoder);
        while parser.step(window, &mut |item| {
            trial.count(item);
            Ok::<_, FileError>(())
        })? {
            let (assumed, named) = (&parser.times().assumed, &self.options.times);
            let is_open = named.order.is_none() && assumed.orders().len() < DateOrder::ALL.len()
                || named.order.is_none() && assumed.in_several_orders.is_some()
                || named.year.is_none() && assumed.first_year.is_some();
            if window.consumed >= HEAD_BYTES as u64 / 2 && !is_open {
                break;
            }
        }
        Ok(parser.times().clone())
    }
}

fn settle_order(
    assumed: &Assumptions,
    notes: &mut Vec<String>,
) -> Result<Option<DateOrder>, FileError> {
    let name =
        |order: DateOrder| [("day", "dmy"), ("month", "mdy"), ("year", "ymd")][order as usize];
    let mut telling =
        Vec::from_iter(assumed.not_in_order.iter().flatten().take(2).map(|it| format!("{it:?}")));
    telling.dedup();
    match (&assumed.orders()[..], &assumed.in_several_orders) {
        ([], _) => Err(FileError::Unclear(format!(
            "its dates are not all in one order, as {} show; --date-order dmy, mdy or ymd takes one \
             kind and rejects the others",
            telling.join(" and ")
        ))),
        (&[only], _) => {
            notes.push(format!(
                "dates were read with the {} first, as {} must be",
                name(only).0,
                telling[0]
            ));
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

/// What reading had to assume, in words.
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
