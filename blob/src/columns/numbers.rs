//! Stores a list of unsigned numbers, all at the width that the largest needs.
//!
//! Narrow numbers are bit-packed. Wide ones are split into *planes*: the lowest byte of every
//! number, then the next byte, and so on. The bytes of one plane are alike and compress well.

use std::marker::PhantomData;
use std::ops::{BitOrAssign, Range, Shl};

use bytes::Bytes;
use serde::{Serialize, Serializer};

use super::malformed;
use super::pages::{PageReader, PageWriter, Part};
use crate::Result;

#[derive(Debug, Default)]
pub(super) struct Numbers {
    /// The bits of each number in one plane: 1, 2, 4 or 8.
    bits: u8,
    /// Zero if all the numbers are zero.
    plane_count: u8,
    /// An array avoids an allocation, since a scan reads a directory for every chunk.
    planes: [Part; size_of::<u64>()],
}

impl Serialize for Numbers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.bits, self.planes()).serialize(serializer)
    }
}

impl Numbers {
    pub fn new(bits: u8, planes: impl Iterator<Item = Result<Part>>) -> Result<Self> {
        let mut numbers = Self { bits, ..Self::default() };
        for part in planes {
            let free = numbers.planes.get_mut(usize::from(numbers.plane_count));
            *free.ok_or_else(|| malformed("numbers have no such width"))? = part?;
            numbers.plane_count += 1;
        }
        Ok(numbers)
    }

    pub fn planes(&self) -> &[Part] {
        &self.planes[..self.plane_count.into()]
    }

    pub fn write<N: Copy + Into<u64>>(numbers: &[N], pages: &mut PageWriter) -> Self {
        let width = bit_length(numbers.iter().fold(0, |all, &number| all | number.into()));
        let bits = width.next_power_of_two().min(8);
        let plane = |plane: u32| {
            let byte = |number: &N| ((*number).into() >> (8 * plane)) as u8;
            let pack = |group: &[N]| group.iter().rfold(0, |all, it| all << bits | byte(it));
            pages.add_numbers(match bits {
                8 => numbers.iter().map(byte).collect(),
                _ => numbers.chunks(8 / bits as usize).map(pack).collect(),
            })
        };
        let planes = (0..width.div_ceil(8)).map(plane).map(Ok);
        Self::new(bits as u8, planes).expect("64 bits make eight planes")
    }

    /// Unpacks the planes of `count` numbers that fit an `N`.
    pub fn open<N>(&self, count: usize, pages: &mut PageReader<'_>) -> Result<Planes<N>> {
        let (bits, planes) = (usize::from(self.bits), self.planes().len());
        if !matches!((bits, planes), (1 | 2 | 4, ..=1) | (8, _)) || planes > size_of::<N>() {
            return Err(malformed("numbers have no such width"));
        }
        let plane = |part| match pages.part(part)? {
            bytes if bytes.len() == (count * bits).div_ceil(8) => Ok(bytes),
            _ => Err(malformed("a run of numbers has the wrong length")),
        };
        let planes = self.planes().iter().map(plane).collect::<Result<_, _>>()?;
        Ok(Planes { count, bits, planes, number: PhantomData })
    }
}

/// The decompressed planes of a list of numbers.
pub(super) struct Planes<N> {
    count: usize,
    bits: usize,
    planes: Vec<Bytes>,
    number: PhantomData<N>,
}

impl<N: Copy + PartialEq + From<u8> + BitOrAssign + Shl<usize, Output = N>> Planes<N> {
    pub fn all(&self) -> Vec<N> {
        let Some((lowest, higher)) = self.planes.split_first() else {
            return vec![0.into(); self.count];
        };
        let mut numbers = match self.bits {
            1 => unpack::<N, 8>(lowest),
            2 => unpack::<N, 4>(lowest),
            4 => unpack::<N, 2>(lowest),
            _ => lowest.iter().map(|&byte| byte.into()).collect(),
        };
        numbers.truncate(self.count);
        for (place, bytes) in higher.iter().enumerate() {
            let (pairs, shift) = (numbers.iter_mut().zip(&bytes[..]), 8 * (place + 1));
            pairs.for_each(|(number, &byte)| *number |= N::from(byte) << shift);
        }
        numbers
    }

    pub fn get(&self, at: usize) -> N {
        let (mut number, bit, mask) = (N::from(0), at * self.bits, u8::MAX >> (8 - self.bits));
        for (place, bytes) in self.planes.iter().enumerate() {
            number |= N::from(bytes[bit / 8] >> (bit % 8) & mask) << (8 * place);
        }
        number
    }

    /// How many in a range are zero. The usual widths compile to vector instructions.
    pub fn zeros(&self, range: Range<usize>) -> usize {
        match (&self.planes[..], self.bits) {
            ([only], 8) => zero_pairs(&only[range.clone()], &only[range]),
            ([low, high], _) => zero_pairs(&low[range.clone()], &high[range]),
            _ => range.filter(|&at| self.get(at) == 0.into()).count(),
        }
    }
}

fn zero_pairs(low: &[u8], high: &[u8]) -> usize {
    // Small enough that a count fits a byte.
    const STRETCH: usize = 224;
    let count = |(low, high): (&[u8], &[u8])| {
        usize::from(low.iter().zip(high).map(|(a, b)| u8::from(a | b == 0)).sum::<u8>())
    };
    low.chunks(STRETCH).zip(high.chunks(STRETCH)).map(count).sum()
}

fn unpack<N: From<u8>, const PER_BYTE: usize>(bytes: &[u8]) -> Vec<N> {
    let bits = 8 / PER_BYTE;
    let split = |byte: &u8| -> [N; PER_BYTE] {
        std::array::from_fn(|at| (byte >> (at * bits) & ((1 << bits) - 1)).into())
    };
    Vec::from_iter(bytes.iter().map(split)).into_flattened()
}

pub(super) fn bit_length(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

/// Folds the sign into the lowest bit, so that small steps either way are small numbers.
pub(super) fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63) as u64
}

pub(super) fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}
