//! The usual ways to write a date and a time of day, taken apart. No calendar is consulted.

use jiff::civil::Time;
use jiff::tz::Offset;

use super::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

#[derive(Debug, Clone, Copy)]
pub(crate) struct Spelled {
    pub year: Option<i16>,
    pub month: i8,
    pub day: i8,
    /// It is like 03/04/2026, and `month` is merely the first number.
    pub may_be_day_first: bool,
    pub time: Option<Time>,
    pub offset: Option<Offset>,
}

impl Spelled {
    pub fn in_order(self, order: DateOrder) -> Self {
        let is_swapped = self.may_be_day_first && order == DateOrder::DayFirst;
        if is_swapped { Self { month: self.day, day: self.month, ..self } } else { self }
    }
}

pub(crate) fn parse(text: &str) -> Option<Spelled> {
    let mut scanner = Scanner(text.trim());
    scanner.optional(|scanner| scanner.name(&WEEKDAYS).and(scanner.skip(", ")));
    let mut spelled = scanner.date()?;
    if !scanner.0.is_empty() {
        scanner.skip("Tt:,_ ")?;
        spelled.time = Some(scanner.time()?);
        spelled.offset = scanner.optional(Scanner::offset);
    }
    // As `date` and `ctime` write it.
    if spelled.year.is_none() {
        spelled.year = scanner.optional(|scanner| scanner.skip(" ").and_then(|()| scanner.year()));
    }
    scanner.0.is_empty().then_some(spelled)
}

#[derive(Clone, Copy)]
struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    fn date(&mut self) -> Option<Spelled> {
        let date = |year, month: u32, day: u32, may_be_day_first| {
            let (month, day) = (month as i8, day as i8);
            Some(Spelled { year, month, day, may_be_day_first, time: None, offset: None })
        };
        if let Some(month) = self.optional(|scanner| scanner.name(&MONTHS)) {
            let day = self.skip(". ").and_then(|()| self.number(1, 2))?;
            let year = self.optional(|scanner| scanner.skip(", ").and_then(|()| scanner.year()));
            return date(year, month, day, false);
        }
        let first = self.take_while(|c| c.is_ascii_digit());
        if let 8 | 12 | 14 = first.len() {
            let (year, month, day) = (&first[..4], &first[4..6], &first[6..8]);
            return date(year.parse().ok(), month.parse().ok()?, day.parse().ok()?, false)
                .filter(|_| matches!(&year[..2], "19" | "20"))
                .and_then(|date| match &first[8..] {
                    "" => Some(date),
                    time => Some(Spelled {
                        time: Some(Scanner(&format!("{time:0<6}")).time()?),
                        ..date
                    }),
                });
        }
        let separator = self.one_of("-/. ")?;
        let name = self.optional(|scanner| scanner.name(&MONTHS));
        let second = name.or_else(|| self.number(1, 2))?;
        self.one_of("-/. ").filter(|other| *other == separator)?;
        match first.len() {
            4 => date(first.parse().ok(), second, self.number(1, 2)?, false),
            // Where people write dots, they write the day first.
            1 | 2 if name.is_some() || separator == '.' => {
                date(Some(self.year()?), second, first.parse().ok()?, false)
            }
            1 | 2 => date(Some(self.year()?), first.parse().ok()?, second, true),
            _ => None,
        }
    }

    fn time(&mut self) -> Option<Time> {
        let digits = self.take_while(|c| c.is_ascii_digit());
        let (mut hour, minute, second) = match digits.len() {
            6 => digits.parse().ok().map(|all: u32| (all / 10_000, all / 100 % 100, all % 100))?,
            1 | 2 => {
                let pair =
                    |scanner: &mut Self| scanner.one_of(":").and_then(|_| scanner.number(2, 2));
                (digits.parse().ok()?, pair(self)?, self.optional(pair).unwrap_or(0))
            }
            _ => return None,
        };
        let nanosecond = self.optional(|scanner| {
            scanner.one_of(".,")?;
            nanoseconds(scanner.take_while(|c| c.is_ascii_digit()))
        });
        if let Some(half) = self.optional(|scanner| scanner.spaces().name(&["am", "pm"])) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * (half - 1))?;
        }
        // Unix time has no leap second.
        let second = if second == 60 { 59 } else { second };
        Time::new(hour as i8, minute as i8, second as i8, nanosecond.unwrap_or(0)).ok()
    }

    fn offset(&mut self) -> Option<Offset> {
        let is_named =
            self.spaces().optional(|scanner| scanner.name(&["z", "utc", "gmt"])).is_some();
        let Some(sign) = self.one_of("+-") else { return is_named.then_some(Offset::UTC) };
        let digits = self.take_while(|c| c.is_ascii_digit());
        let (hours, minutes) = match (digits.len(), digits.parse::<u32>().ok()?) {
            (4, both) => (both / 100, both % 100),
            (1 | 2, hours) if self.one_of(":").is_some() => (hours, self.number(2, 2)?),
            (1 | 2, hours) => (hours, 0),
            _ => return None,
        };
        let seconds = (hours < 24 && minutes < 60).then_some((hours * 60 + minutes) as i32 * 60)?;
        Offset::from_seconds(if sign == '-' { -seconds } else { seconds }).ok()
    }

    /// Takes nothing unless `part` succeeds.
    fn optional<T>(&mut self, part: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        part(&mut ahead).inspect(|_| *self = ahead)
    }

    fn take_while(&mut self, is_wanted: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.find(|c| !is_wanted(c)).unwrap_or(self.0.len()));
        taken
    }

    fn skip(&mut self, chars: &str) -> Option<()> {
        (!self.take_while(|c| chars.contains(c)).is_empty()).then_some(())
    }

    fn spaces(&mut self) -> &mut Self {
        self.0 = self.0.trim_start();
        self
    }

    fn one_of(&mut self, chars: &str) -> Option<char> {
        let first = self.0.chars().next().filter(|first| chars.contains(*first))?;
        self.0 = &self.0[first.len_utf8()..];
        Some(first)
    }

    fn number(&mut self, digits_min: usize, digits_max: usize) -> Option<u32> {
        let digits = self.take_while(|c| c.is_ascii_digit());
        (digits_min..=digits_max).contains(&digits.len()).then(|| digits.parse().ok())?
    }

    fn year(&mut self) -> Option<i16> {
        self.number(4, 4).map(|year| year as i16)
    }

    /// The place, from one, of a name that is written out or cut to three letters or more.
    fn name(&mut self, names: &[&str]) -> Option<u32> {
        let word = self.take_while(|c| c.is_ascii_alphabetic());
        let is_it = |name: &&str| {
            word.len() >= name.len().min(3)
                && name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        names.iter().position(is_it).map(|place| place as u32 + 1)
    }
}

/// The digits after a second's decimal point.
pub(super) fn nanoseconds(digits: &str) -> Option<i32> {
    let digits = digits.get(..9).unwrap_or(digits);
    let number: i32 = digits.parse().ok().filter(|_| digits.bytes().all(|b| b.is_ascii_digit()))?;
    Some(number * 10i32.pow(9 - digits.len() as u32))
}
