//! Converts between *places*, which are indexes into a column's dictionary, and their stored codes.

use std::hint::select_unpredictable;

use super::numbers::Planes;

/// With up to this many entries, a code is simply the place, which packs into half a byte or less.
const PLAINLY_CODED_ENTRIES_MAX: usize = 16;

/// With more entries, the two commonest cases get the smallest codes, and other places are offset.
const NEXT_ENTRY: u32 = 0;
const SAME_AGAIN: u32 = 1;
const FIRST_PLACE: u32 = 2;

/// Up to this many of those two in 32 codes, it pays to decode them apart from the others.
const SPECIAL_CODES_FEW: u32 = 8;

/// The "previous place" of the first value. No entry has it.
const NOWHERE: u32 = u32::MAX;

pub(super) fn of_places(places: &[u32], entries: usize) -> Vec<u32> {
    if entries <= PLAINLY_CODED_ENTRIES_MAX {
        return places.to_vec();
    }
    let (mut last, mut next) = (NOWHERE, 0);
    let code = |&place: &u32| {
        let known = if place == last { SAME_AGAIN } else { FIRST_PLACE + place };
        let code = if place == next { NEXT_ENTRY } else { known };
        (last, next) = (place, next + u32::from(place == next));
        code
    };
    places.iter().map(code).collect()
}

/// Decodes all places. The caller checks that they are within the dictionary.
pub(super) fn places(codes: &Planes<u32>, entries: usize) -> Vec<u32> {
    let mut codes = codes.all();
    if entries > PLAINLY_CODED_ENTRIES_MAX {
        let (mut last, mut next) = (NOWHERE, 0);
        for run in codes.chunks_mut(u32::BITS as usize) {
            let is_special = |(at, &code): (usize, &u32)| u32::from(code < FIRST_PLACE) << at;
            let mut special = run.iter().enumerate().map(is_special).fold(0, |all, it| all | it);
            if special.count_ones() > SPECIAL_CODES_FEW {
                for code in run {
                    let (is_next, place) = (*code == NEXT_ENTRY, code.wrapping_sub(FIRST_PLACE));
                    let fresh = select_unpredictable(is_next, next, place);
                    last = select_unpredictable(*code == SAME_AGAIN, last, fresh);
                    (*code, next) = (last, next + u32::from(is_next));
                }
                continue;
            }
            // The others depend on no code before them, so they take vector instructions.
            run.iter_mut().for_each(|code| *code = code.wrapping_sub(FIRST_PLACE));
            while special != 0 {
                let at = special.trailing_zeros() as usize;
                let is_next = run[at].wrapping_add(FIRST_PLACE) == NEXT_ENTRY;
                let before = at.checked_sub(1).map_or(last, |before| run[before]);
                run[at] = select_unpredictable(is_next, next, before);
                (next, special) = (next + u32::from(is_next), special & (special - 1));
            }
            last = run[run.len() - 1];
        }
    }
    codes
}

/// Decodes the places of some values, in rising order. For other codes it only counts zeros.
pub(super) fn places_at(codes: &Planes<u32>, entries: usize, values: &[u32]) -> Vec<u32> {
    let values = values.iter().map(|&value| value as usize);
    if entries <= PLAINLY_CODED_ENTRIES_MAX {
        return values.map(|value| codes.get(value)).collect();
    }
    let (mut passed, mut counted, mut last, mut next) = (0, 0, NOWHERE, 0);
    let place = |value: usize| {
        let since = std::mem::replace(&mut passed, value + 1)..=value;
        match since.rev().map(|at| (at, codes.get(at))).find(|&(_, code)| code != SAME_AGAIN) {
            Some((at, NEXT_ENTRY)) => {
                next += codes.zeros(std::mem::replace(&mut counted, at)..at) as u32;
                last = next;
            }
            Some((_, code)) => last = code - FIRST_PLACE,
            None => {}
        }
        last
    };
    values.map(place).collect()
}

#[cfg(test)]
mod tests {
    use super::super::numbers::Numbers;
    use super::super::pages::{PageReader, PageWriter};
    use super::*;
    use crate::{Codec, Compressor};

    #[test]
    fn places_come_back_whole_and_in_part_at_every_width() {
        let mut rng = fastrand::Rng::with_seed(1);
        // The dictionary's size limit, and the odds in 16 of a repeat and of a new entry.
        let kinds = [
            (2, 4, 4),
            (4, 0, 1),
            (16, 8, 8),
            (900, 8, 16),
            (200, 4, 1),
            (900, 2, 2),
            (70_000, 1, 13),
        ];
        for (entries_max, repeats, news) in kinds {
            let (mut all, mut entries) = (vec![0], 1);
            for _ in 0..if entries_max > 1000 { 100_000 } else { 1000 } {
                all.push(if rng.u8(..16) < repeats {
                    all[all.len() - 1]
                } else if entries < entries_max && rng.u8(..16) < news {
                    entries += 1;
                    entries - 1
                } else {
                    rng.u32(..entries)
                });
            }
            let (entries, mut pages) = (entries as usize, PageWriter::default());
            let numbers = Numbers::write(&of_places(&all, entries), &mut pages);
            let packed = pages.pack(&mut Compressor::new(Codec::Zstd).unwrap());
            let (packed, sizes) = packed.unwrap().unwrap();
            let mut pages = PageReader::new(Codec::Zstd, &sizes, &packed, &[]).unwrap();
            let codes = numbers.open(all.len(), &mut pages).unwrap();
            assert_eq!(places(&codes, entries), all);
            for one_in in [1, 3, 300] {
                let some = Vec::from_iter((0..all.len() as u32).filter(|_| rng.u32(..one_in) == 0));
                let wanted = Vec::from_iter(some.iter().map(|&value| all[value as usize]));
                assert_eq!(places_at(&codes, entries, &some), wanted, "{entries} entries");
            }
        }
    }
}
