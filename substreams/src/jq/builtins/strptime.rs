//! `strptime`, which in jq is the C library's.
//!
//! jiff's parser is stricter than that. It wants a whole, valid date, and takes no zone's name, so
//! formats that work in jq would fail.

use super::time::Time;
use crate::jq::value::{Error, Result, Value, number};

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
    ["sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"];

/// What jq leaves in a weekday and a day of the year that are not known.
const UNKNOWN: (i64, i64) = (8, 367);

pub(super) fn parse(text: &Value, format: &Value) -> Result {
    let both = text.as_text().zip(format.as_text());
    let (text, format) =
        both.ok_or_else(|| Error::new("strptime/1 requires string inputs and arguments"))?;
    let mut parser = Parser { rest: text, ..Parser::default() };
    match parser.follow(format) {
        Some(()) if parser.rest.chars().next().is_none_or(is_space) => Ok(parser.broken_down()),
        _ => Err(Error::new(format_args!("date \"{text}\" does not match format \"{format}\""))),
    }
}

fn is_space(letter: char) -> bool {
    letter.is_ascii_whitespace() || letter == '\u{b}'
}

#[derive(Default)]
struct Parser<'t> {
    rest: &'t str,
    year: Option<i64>,
    century: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    weekday: Option<i64>,
    day_of_year: Option<i64>,
    hour: i64,
    minute: i64,
    second: i64,
    fraction: f64,
    is_of_twelve_hours: bool,
    is_afternoon: bool,
}

impl Parser<'_> {
    fn follow(&mut self, format: &str) -> Option<()> {
        let mut letters = format.chars();
        while let Some(letter) = letters.next() {
            match letter {
                '%' => {
                    let is_modifier = |it: &char| it.is_ascii_digit() || "_-^#EO".contains(*it);
                    match letters.find(|it| !is_modifier(it))? {
                        '.' if letters.find(|it| !is_modifier(it))? == 'f' => {
                            _ = self.literal('.').and_then(|()| self.field('f'));
                        }
                        directive => self.field(directive)?,
                    }
                }
                _ if is_space(letter) => self.pass(is_space),
                _ => self.literal(letter)?,
            }
        }
        Some(())
    }

    fn field(&mut self, directive: char) -> Option<()> {
        match directive {
            '%' => self.literal('%')?,
            'n' | 't' => self.pass(is_space),
            'c' => self.follow("%a %b %e %T %Y")?,
            'D' | 'x' => self.follow("%m/%d/%y")?,
            'F' => self.follow("%Y-%m-%d")?,
            'T' | 'X' => self.follow("%H:%M:%S")?,
            'R' => self.follow("%H:%M")?,
            'r' => self.follow("%I:%M:%S %p")?,
            'Y' => self.year = Some(self.number(0, 9999)?),
            'y' => self.year = Some(1969 + (self.number(0, 99)? + 31) % 100),
            'C' => self.century = Some(self.number(0, 99)?),
            'm' => self.month = Some(self.number(1, 12)? - 1),
            'b' | 'B' | 'h' => self.month = Some(self.name(&MONTHS)?),
            'd' | 'e' => self.day = Some(self.number(1, 31)?),
            'j' => self.day_of_year = Some(self.number(1, 366)? - 1),
            'a' | 'A' => self.weekday = Some(self.name(&WEEKDAYS)?),
            'u' => self.weekday = Some(self.number(1, 7)? % 7),
            'w' => self.weekday = Some(self.number(0, 6)?),
            'H' | 'k' => (self.hour, self.is_of_twelve_hours) = (self.number(0, 23)?, false),
            'I' | 'l' => (self.hour, self.is_of_twelve_hours) = (self.number(1, 12)? % 12, true),
            'p' => self.is_afternoon = self.name(&["am", "pm"])? == 1,
            'M' => self.minute = self.number(0, 59)?,
            'S' => self.second = self.number(0, 61)?,
            'f' => self.fraction = format!(".{}", self.digits()).parse().ok()?,
            's' => {
                let time = Time::at(self.digits().parse().ok()?).ok()?;
                let [year, month, day, hour, minute, second, ..] = time.fields();
                (self.year, self.month, self.day) = (Some(year), Some(month), Some(day));
                (self.hour, self.minute, self.second) = (hour, minute, second);
            }
            // As in jq, a zone is read and then has no effect.
            'Z' => {
                self.pass(is_space);
                self.pass(|letter| !is_space(letter));
            }
            'z' => self.offset()?,
            _ => return None,
        }
        Some(())
    }

    fn pass(&mut self, is_passed: fn(char) -> bool) {
        self.rest = self.rest.trim_start_matches(is_passed);
    }

    fn literal(&mut self, letter: char) -> Option<()> {
        self.rest.strip_prefix(letter).map(|rest| self.rest = rest)
    }

    fn digits(&mut self) -> &str {
        let before = self.rest;
        self.pass(|letter| letter.is_ascii_digit());
        &before[..before.len() - self.rest.len()]
    }

    /// Takes digits for as long as one more could still be in range.
    fn number(&mut self, least: i64, most: i64) -> Option<i64> {
        self.pass(is_space);
        let (mut number, mut count) = (0, 0);
        let digits_max = most.ilog10() as usize + 1;
        for digit in self.rest.bytes().take_while(u8::is_ascii_digit).take(digits_max) {
            if count > 0 && number * 10 > most {
                break;
            }
            (number, count) = (number * 10 + i64::from(digit - b'0'), count + 1);
        }
        self.rest = &self.rest[count..];
        Some(number).filter(|number| count > 0 && (least..=most).contains(number))
    }

    /// A whole name or its first three letters, in any case.
    fn name(&mut self, names: &[&str]) -> Option<i64> {
        let spellings = (0..)
            .zip(names)
            .flat_map(|(at, name)| [(at, *name), (at, name.get(..3).unwrap_or(name))]);
        let mut fitting = spellings.filter(|(_, name)| {
            self.rest.get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name))
        });
        let (at, name) = fitting.next()?;
        self.rest = &self.rest[name.len()..];
        Some(at)
    }

    fn offset(&mut self) -> Option<()> {
        self.pass(is_space);
        if self.literal('Z').is_some() {
            return Some(());
        }
        self.literal('+').or_else(|| self.literal('-'))?;
        let length = match self.rest.as_bytes() {
            [b'0'..=b'9', b'0'..=b'9', b':', b'0'..=b'5', b'0'..=b'9', ..] => 5,
            [b'0'..=b'9', b'0'..=b'9', b'0'..=b'5', b'0'..=b'9', ..] => 4,
            [b'0'..=b'9', b'0'..=b'9', ..] => 2,
            _ => return None,
        };
        self.rest = &self.rest[length..];
        Some(())
    }

    fn broken_down(&self) -> Value {
        let year = match (self.century, self.year) {
            (Some(century), year) => century * 100 + year.unwrap_or(0) % 100,
            (None, year) => year.unwrap_or(1900),
        };
        let has_date = self.year.or(self.century).or(self.month).or(self.day).is_some();
        let counted =
            self.day_of_year.filter(|_| has_date).map(|day| Time::of(year, 0, day + 1, 0).fields());
        let month = self.month.or(counted.map(|it| it[1])).unwrap_or(0);
        let day = self.day.or(counted.map(|it| it[2])).unwrap_or(0);
        let (weekday, day_of_year) = match has_date {
            true => (
                Time::of(year, month, day, 0).fields()[6],
                Time::of(year, month, 1, 0).fields()[7] + day - 1,
            ),
            false => UNKNOWN,
        };
        let hour = self.hour + if self.is_of_twelve_hours && self.is_afternoon { 12 } else { 0 };
        let mut fields = Vec::from([year, month, day, hour, self.minute].map(Value::Int));
        fields.push(number::narrowed(self.second as f64 + self.fraction));
        fields.push(Value::Int(self.weekday.unwrap_or(weekday)));
        fields.push(Value::Int(self.day_of_year.unwrap_or(day_of_year)));
        fields.extend(Some(self.rest).filter(|rest| !rest.is_empty()).map(Value::from));
        fields.into()
    }
}
