//! Queues what earlier runs left in the spool, and closes the cells that they left open.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use epochring_blob::{Cell, CellId, FormatError};
use epochring_runtime::{files, lock, state_file};

use super::backlog::Backlog;
use super::skipped::Skipped;
use super::{
    CELL_FILE, DISCARDED, SEAL_EXTENSION, Seal, Spool, SpooledCell, marker_extension, seal_file,
    too_new,
};

pub(super) fn recover(spool: &Spool) -> io::Result<()> {
    let mut cells = Vec::new();
    for entry in files::read_dir(&spool.dir)? {
        let dir = entry?.path();
        if files::metadata(&dir).is_ok_and(|it| it.is_dir()) {
            cells.extend(read_cell(dir)?);
        }
    }
    // The cells are ordered by journal coverage, which holds even if the clock went back. A cell
    // with no seal is the newest.
    let mut ordered = Vec::new();
    for cell in cells {
        let newest = files::numbered(&cell.dir, SEAL_EXTENSION)?.pop();
        let head = newest.map(|(second, path)| seal_file::read_head(&path, second)).transpose()?;
        let journal = head.map(|head| head.map(|head| head.journal.below).unwrap_or_default());
        ordered.push(((journal.unwrap_or(u64::MAX), cell.record.first), cell));
    }
    ordered.sort_by_key(|(order, _)| *order);
    ordered.into_iter().try_for_each(|(_, cell)| recover_cell(spool, Arc::new(cell)))
}

fn read_cell(dir: PathBuf) -> io::Result<Option<SpooledCell>> {
    let name = dir.file_name().unwrap_or_default().to_string_lossy().into_owned();
    if name == DISCARDED {
        return files::remove_folder(&dir).map(|()| None);
    }
    let path = dir.join(CELL_FILE);
    let record = match Cell::decode(&state_file::read(&path)?.unwrap_or_default()) {
        Ok(record) => record,
        Err(error @ FormatError::Unknown { .. }) => return Err(too_new(&path, &error)),
        Err(_) => {
            let Some(first) = first_second(&dir)? else {
                tracing::warn!("ignoring {}, which is no cell's folder", dir.display());
                return Ok(None);
            };
            tracing::warn!("the {CELL_FILE} in {} is lost or damaged", dir.display());
            Cell { dc: String::new(), first, last: None, udp: String::new(), http: String::new() }
        }
    };
    Ok(Some(SpooledCell { id: CellId::from_key(name), record, is_recovered: true, dir }))
}

/// The earliest second that a cell's files cover.
fn first_second(dir: &Path) -> io::Result<Option<u64>> {
    let oldest = files::numbered(dir, SEAL_EXTENSION)?.into_iter().next();
    let Some((second, path)) = oldest else { return Ok(None) };
    Ok(Some(seal_file::read_head(&path, second)?.map_or(second, |head| head.first)))
}

fn recover_cell(spool: &Spool, cell: Arc<SpooledCell>) -> io::Result<()> {
    // A cluster that has no marker is new, and gets what is still here.
    let oldest = first_second(&cell.dir)?.unwrap_or(cell.record.first);
    let marker = |name: &String| {
        let markers = files::numbered(&cell.dir, &marker_extension(name))?;
        Ok(markers.last().map_or(oldest, |(next, _)| *next))
    };
    let mut backlog =
        Backlog::new(cell.clone(), spool.clusters.iter().map(marker).collect::<io::Result<_>>()?);
    for (cluster, (skipped, _)) in backlog.skipped.iter_mut().enumerate() {
        *skipped = Skipped::load(&spool.skipped_path(&cell, cluster))?;
    }
    let (mut next, furthest) = backlog.lag();
    for (second, path) in files::numbered(&cell.dir, SEAL_EXTENSION)? {
        let seal = match seal_file::read_head(&path, second)? {
            Ok(head) => Seal::of(&cell, head.first.min(second)..=second, &head),
            Err(error @ FormatError::Unknown { .. }) => return Err(too_new(&path, &error)),
            // The pusher will find the damage, and commit it as a gap.
            Err(_) => Seal::lost(&cell, next.min(second)..=second),
        };
        spool.cover(seal.journal);
        if second < furthest {
            spool.stored.send_modify(|stored| stored.advance(seal.journal, true));
        }
        backlog.push(seal).inspect(super::remove);
        next = second + 1;
    }
    let is_closed = backlog.newest().is_some_and(|seal| seal.last);
    lock(&spool.backlogs).push_back(backlog);
    if is_closed {
        return Ok(());
    }
    tracing::info!("closing the cell {}, which did not stop cleanly", cell.id);
    let last = next.max(furthest);
    spool.append(&cell, last..=last, true, &[], spool.coverage())
}
