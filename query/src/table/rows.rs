//! Selects rows by their dictionary codes, so that each distinct value is tested only once.

use std::ops::Range;

use epochring_blob::Values;
use epochring_blob::msgpack::Reader;
use epochring_blob::search::Condition;

const SIMD_WIDTH: usize = 32;

/// Equal rows are merged only if there are at most this many combinations of codes per row.
const COMBINATIONS_PER_ROW_MAX: usize = 4;

/// Returns the rows whose value meets a condition, out of `among` or else out of all rows.
pub(super) fn choose(
    values: &Values,
    condition: &Condition,
    mut among: Option<Vec<u32>>,
) -> Vec<u32> {
    // The values were validated when they were decoded.
    let admits = |code| {
        let value = values.coded(code).and_then(|value| Reader::new(value).token().ok());
        value.is_some_and(|value| condition.admits(value))
    };
    if let Some(rows) = among.as_mut().filter(|rows| rows.len() < values.codes_end()) {
        rows.retain(|&row| admits(values.code(row as usize)));
        return std::mem::take(rows);
    }
    let admitted = Vec::from_iter((0..values.codes_end()).map(admits));
    if !admitted.contains(&true) {
        return Vec::new();
    } else if let Some(mut rows) = among {
        rows.retain(|&row| admitted[values.code(row as usize)]);
        return rows;
    }
    let mut codes = (0..).zip(&admitted).filter(|(_, is_in)| **is_in).map(|(code, _)| code);
    if let (Some(only), None) = (codes.next(), codes.next()) {
        return rows_with(only, values.codes());
    }
    let (mut rows, mut count) = (vec![0; values.events()], 0);
    // This loop avoids a branch, which could not be predicted.
    for (row, &code) in (0..).zip(values.codes()) {
        rows[count] = row;
        count += usize::from(admitted[code as usize]);
    }
    rows.truncate(count);
    rows
}

/// Returns the rows that have one code. The comparison is written so that it is vectorized.
fn rows_with(wanted: u32, codes: &[u32]) -> Vec<u32> {
    let mask_of = |codes: &[u32]| {
        codes.iter().enumerate().fold(0, |mask, (at, &code)| mask | u32::from(code == wanted) << at)
    };
    let ((whole, rest), mut rows) = (codes.as_chunks::<SIMD_WIDTH>(), Vec::new());
    let masks = whole.iter().map(|codes| mask_of(codes)).chain([mask_of(rest)]);
    (0..).step_by(SIMD_WIDTH).zip(masks).for_each(|(first, mut mask)| {
        while mask != 0 {
            rows.push(first + mask.trailing_zeros());
            mask &= mask - 1;
        }
    });
    rows
}

/// Gives, for each chunk of the given sizes, its range of rows and its part of the sorted `among`.
pub(super) fn in_each_chunk<'a>(
    sizes: &'a [u32],
    mut among: Option<&'a [u32]>,
) -> impl Iterator<Item = (Range<u32>, Option<&'a [u32]>)> {
    let mut end = 0;
    sizes.iter().map(move |size| {
        end += size;
        let its =
            among.as_mut().and_then(|left| left.split_off(..left.partition_point(|&it| it < end)));
        (end - size..end, its)
    })
}

/// Returns one row for each combination of values in each chunk, and how many rows equal it.
pub(super) fn distinct(
    fields: &[&Values],
    among: Option<&[u32]>,
    sizes: &[u32],
) -> Option<(Vec<u32>, Vec<u32>)> {
    let count = among.map_or(sizes.iter().sum::<u32>() as usize, <[_]>::len);
    let combinations = fields.iter().try_fold(1usize, |all, it| all.checked_mul(it.codes_end()));
    let most = count * COMBINATIONS_PER_ROW_MAX / sizes.len();
    let mut seen = vec![(0, 0); combinations.filter(|&all| all <= most)?];
    let combination =
        |row: u32| fields.iter().fold(0, |all, it| all * it.codes_end() + it.code(row as usize));
    let (mut samples, mut counts) = (Vec::new(), Vec::new());
    for (all, some) in in_each_chunk(sizes, among) {
        let mut note = |row: u32, place: usize| seen[place] = (row, seen[place].1 + 1);
        match (fields, some) {
            ([], None) => seen[0] = (all.start, all.len() as u32),
            ([only], None) => {
                let codes = &only.codes()[all.start as usize..all.end as usize];
                all.zip(codes).for_each(|(row, &code)| note(row, code as usize));
            }
            (_, None) => all.for_each(|row| note(row, combination(row))),
            (_, Some(rows)) => rows.iter().for_each(|&row| note(row, combination(row))),
        }
        for (sample, repeats) in seen.iter_mut().map(std::mem::take).filter(|it| it.1 > 0) {
            samples.push(sample);
            counts.push(repeats);
        }
    }
    Some((samples, counts))
}
