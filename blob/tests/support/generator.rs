//! Generates events with the patterns that real ones have, and with every kind of odd value.

use epochring_blob::msgpack::Token;
use fastrand::Rng;

use super::{packed, text};

const KEYS: [&str; 8] =
    ["a", "b", "", "$", "é\"\n", "time", "a.b", "a key of over thirty-one bytes, too"];

/// Values that the shortest encoding of their meaning would alter, and others with no JSON of
/// their own.
const ODD_VALUES: [&[u8]; 14] = [
    b"\xcc\x01",
    b"\xd3\0\0\0\0\0\0\0\x07",
    b"\xca\x3f\xc0\0\0",
    b"\xcb\x80\0\0\0\0\0\0\0",
    b"\xcb\x7f\xf8\0\0\0\0\0\x01",
    b"\xd9\x01x",
    b"\xa2\xff\xfe",
    b"\xc4\x02\0\xc1",
    b"\xd6\xff\x65\0\0\0",
    b"\xde\0\x01\xa1a\x01",
    b"\x81\xd9\x01a\x01",
    b"\x82\xa1a\x01\xa1a\x02",
    b"\x81\x01\x02",
    b"\x81\xa1\xff\xc0",
];

/// A key, the percentage of maps that have it, and its values.
type Member = (&'static str, u8, Pattern);

/// How the values of one path come about.
enum Pattern {
    Few(Vec<Vec<u8>>),
    Steps { last: i64, stride: i64 },
    Integers { shift: u32 },
    Decimals { scale: f64 },
    Times { last: u64 },
    Texts { distinct: u32 },
    Array(Box<Pattern>),
    Record { members: Vec<Member>, is_shuffled: bool },
    KeyedByData,
    Mixed(Box<[Pattern; 2]>, u8),
}

impl Pattern {
    fn new(rng: &mut Rng, depth: u32) -> Self {
        match rng.u8(..if depth == 0 { 7 } else { 13 }) {
            0 => Self::Few(vec![packed(Token::Nil), packed(Token::Bool(true)), text("")]),
            1 => Self::Few((0..rng.u8(1..4)).map(|_| ODD_VALUES[rng.usize(..14)].into()).collect()),
            2 => Self::Steps { last: rng.i64(..) >> rng.u32(..64), stride: 1 << rng.u32(..40) },
            3 => Self::Integers { shift: rng.u32(..64) },
            4 => Self::Decimals { scale: 10f64.powi(rng.i32(0..12)) },
            5 => Self::Times { last: rng.u64(..1 << 40) },
            6 => Self::Texts { distinct: 1 << rng.u32(..12) },
            7 => Self::Array(Self::new(rng, depth - 1).into()),
            8 => Self::KeyedByData,
            9 | 10 => {
                let both = [Self::new(rng, depth - 1), Self::new(rng, depth - 1)];
                Self::Mixed(both.into(), [1, 10, 50][rng.usize(..3)])
            }
            _ => Self::record(rng, depth),
        }
    }

    fn record(rng: &mut Rng, depth: u32) -> Self {
        let keys = Vec::from_iter(KEYS.into_iter().filter(|_| rng.bool()));
        let member = |key| (key, [100, 100, 90, 5][rng.usize(..4)], Self::new(rng, depth - 1));
        let members = keys.into_iter().map(member).collect();
        Self::Record { members, is_shuffled: rng.u8(..4) == 0 }
    }

    fn next(&mut self, rng: &mut Rng) -> Vec<u8> {
        match self {
            Self::Few(values) => values[rng.usize(..values.len())].clone(),
            Self::Steps { last, stride } => {
                *last = last.wrapping_add(rng.i64(-*stride / 4..=*stride));
                packed(Token::Int(*last))
            }
            Self::Integers { shift } if rng.bool() => packed(Token::Uint(rng.u64(..) >> *shift)),
            Self::Integers { shift } => packed(Token::Int(rng.i64(..) >> *shift)),
            Self::Decimals { scale } => packed(Token::Float(rng.i32(..) as f64 / *scale)),
            Self::Times { last } => {
                *last += rng.u64(..3000);
                text(format!("T{:010}.{:03}Z", *last / 1000, *last % 1000))
            }
            Self::Texts { distinct } => text(format!("/path/\"{}\"", rng.u32(..*distinct))),
            Self::Array(items) => {
                let items = Vec::from_iter((0..rng.u32(..3)).map(|_| items.next(rng)));
                [packed(Token::Array(items.len() as u32)), items.concat()].concat()
            }
            Self::Record { members, is_shuffled } => {
                let mut present = Vec::new();
                for (key, percent, pattern) in members {
                    present.extend((rng.u8(..100) < *percent).then(|| (*key, pattern.next(rng))));
                }
                if *is_shuffled {
                    rng.shuffle(&mut present);
                }
                super::map(present)
            }
            Self::KeyedByData => super::map([(rng.u32(..).to_string(), packed(Token::Nil))]),
            Self::Mixed(both, percent) => both[usize::from(rng.u8(..100) < *percent)].next(rng),
        }
    }
}

pub fn events(seed: u64) -> Vec<Vec<u8>> {
    let rng = &mut Rng::with_seed(seed);
    let (mut pattern, count) = (Pattern::record(rng, 4), [1, 20, 200, 700][rng.usize(..4)]);
    let depth = [0, 0, 0, 7, 40][rng.usize(..5)];
    let nested = |event| (0..depth).fold(event, |inner, _| super::map([("a", inner)]));
    (0..count).map(|_| pattern.next(rng)).map(nested).collect()
}

/// Paths that these events may have.
pub fn paths() -> Vec<Vec<String>> {
    let pairs = KEYS.into_iter().flat_map(|first| KEYS.map(|second| vec![first, second]));
    let paths = KEYS.map(|key| vec![key]).into_iter().chain(pairs).chain([vec![], vec!["a"; 9]]);
    paths.map(|path| path.into_iter().map(String::from).collect()).collect()
}
