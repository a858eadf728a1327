//! Runs of unsigned numbers, each as wide as the largest needs.
//!
//! Narrow ones are packed into bytes. Wide ones are cut into planes, the lowest byte of each and
//! then the next, since the bytes of one plane are alike and compress well.

use serde::{Deserialize, Serialize};

use super::blocks::{BlockReader, BlockWriter, Part};
use super::malformed;
use crate::FormatError;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Numbers {
    /// Of a number in each plane: 1, 2, 4 or 8.
    bits: u8,
    /// None if all the numbers are zero.
    pub planes: Vec<Part>,
}

impl Numbers {
    pub fn write<N: Copy + Into<u64>>(numbers: &[N], blocks: &mut BlockWriter) -> Self {
        let width = bit_length(numbers.iter().fold(0, |all, &number| all | number.into()));
        let bits = width.next_power_of_two().min(8);
        let plane = |plane: u32| {
            let byte = |number: &N| ((*number).into() >> (8 * plane)) as u8;
            let pack = |group: &[N]| group.iter().rfold(0, |all, it| all << bits | byte(it));
            blocks.add(match bits {
                8 => numbers.iter().map(byte).collect(),
                _ => numbers.chunks(8 / bits as usize).map(pack).collect(),
            })
        };
        Self { bits: bits as u8, planes: (0..width.div_ceil(8)).map(plane).collect() }
    }

    pub fn read(
        &self,
        count: usize,
        blocks: &mut BlockReader<'_>,
    ) -> Result<Vec<u64>, FormatError> {
        let bits = usize::from(self.bits);
        if !matches!((bits, self.planes.len()), (1 | 2 | 4, ..=1) | (8, ..=8)) {
            return Err(malformed("numbers have no such width"));
        }
        let mut numbers = vec![0; count];
        for (plane, part) in self.planes.iter().enumerate() {
            let bytes = blocks.part(part)?;
            if bytes.len() != (count * bits).div_ceil(8) {
                return Err(malformed("a run of numbers has the wrong length"));
            }
            if bits == 8 {
                let pairs = numbers.iter_mut().zip(&bytes[..]);
                pairs.for_each(|(number, &byte)| *number |= u64::from(byte) << (8 * plane));
            } else {
                for (at, number) in numbers.iter_mut().enumerate() {
                    *number =
                        u64::from(bytes[at * bits / 8] >> (at * bits % 8)) & ((1 << bits) - 1);
                }
            }
        }
        Ok(numbers)
    }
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
