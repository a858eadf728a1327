//! Picks rows of a chunk by their codes, so that each distinct value is looked at only once.

use epochring_blob::Values;
use epochring_blob::msgpack::Reader;
use epochring_blob::search::Condition;

const LANES: usize = 16;

/// Equal rows are looked for while there are at most this many combinations of codes to a row.
const COMBINATIONS_PER_ROW_MAX: usize = 4;

/// Those of some rows, or of all, whose value a condition admits.
pub(super) fn choose(
    values: &Values,
    condition: &Condition,
    mut among: Option<Vec<u32>>,
) -> Vec<u32> {
    // Whoever made the values has read each of them.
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
    let (mut rows, mut count) = (vec![0; values.events()], 0);
    let mut codes = (0..).zip(&admitted).filter(|(_, is_in)| **is_in).map(|(code, _)| code);
    let only: Option<u32> = codes.next().filter(|_| codes.next().is_none());
    for (first, codes) in (0..).step_by(LANES).zip(values.codes().chunks(LANES)) {
        // One value is looked for in many rows at once, and the rest is without a branch.
        if only.is_none_or(|only| codes.iter().fold(false, |has, &code| has | (code == only))) {
            for (row, &code) in (first..).zip(codes) {
                rows[count] = row;
                count += usize::from(admitted[code as usize]);
            }
        }
    }
    rows.truncate(count);
    rows
}

/// Of some rows, or of all, one for each combination of values, and how many have that.
pub(super) fn distinct(
    fields: &[&Values],
    among: Option<&[u32]>,
    count: usize,
) -> Option<(Vec<u32>, Vec<u32>)> {
    let combinations = fields.iter().try_fold(1usize, |all, it| all.checked_mul(it.codes_end()));
    let combinations = combinations.filter(|&all| all <= count * COMBINATIONS_PER_ROW_MAX)?;
    let combination =
        |row: u32| fields.iter().fold(0, |all, it| all * it.codes_end() + it.code(row as usize));
    let mut seen = vec![(0, 0); combinations];
    let mut note = |row: u32, place: usize| seen[place] = (row, seen[place].1 + 1);
    match (fields, among) {
        ([], _) => return Some((vec![0], vec![count as u32])),
        ([only], None) => (0..).zip(only.codes()).for_each(|(row, &it)| note(row, it as usize)),
        (_, None) => (0..count as u32).for_each(|row| note(row, combination(row))),
        (_, Some(rows)) => rows.iter().for_each(|&row| note(row, combination(row))),
    }
    Some(seen.into_iter().filter(|(_, repeats)| *repeats > 0).unzip())
}
