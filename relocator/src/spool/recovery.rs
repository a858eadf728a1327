//! Queues what earlier runs left in the spool, and closes the cells that they left open.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use epochring_blob::{Cell, CellId, FormatError};
use epochring_service::{files, lock};

use super::{CELL_FILE, DISCARDED, PUSHED, Seal, Spool, SpooledCell, WAITING, seal_file};

pub(super) fn recover(spool: &Spool) -> io::Result<()> {
    let mut cells = Vec::new();
    for entry in fs::read_dir(&spool.dir)? {
        let dir = entry?.path();
        if dir.is_dir() {
            cells.extend(read_cell(dir)?);
        }
    }
    cells.sort_by_key(|cell| cell.record.first);
    cells.into_iter().try_for_each(|cell| recover_cell(spool, Arc::new(cell)))
}

fn read_cell(dir: PathBuf) -> io::Result<Option<SpooledCell>> {
    let name = dir.file_name().unwrap_or_default().to_string_lossy().into_owned();
    if name == DISCARDED {
        return fs::remove_dir_all(dir).map(|()| None);
    }
    let json = files::read_if_present(&dir.join(CELL_FILE))?;
    let record = match Cell::decode(json.as_deref().unwrap_or_default()) {
        Ok(record) => record,
        Err(error @ FormatError::Unknown { .. }) => return Err(too_new(&dir, &error)),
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

/// The earliest second that a cell's files tell of.
fn first_second(dir: &Path) -> io::Result<Option<u64>> {
    let oldest =
        files::numbered(dir, PUSHED)?.into_iter().chain(files::numbered(dir, WAITING)?).min();
    let Some((second, path)) = oldest else { return Ok(None) };
    Ok(Some(seal_file::read_head(&path)?.map_or(second, |head| head.first)))
}

fn too_new(path: &Path, error: &FormatError) -> io::Error {
    io::Error::other(format!("{}: {error}", path.display()))
}

fn recover_cell(spool: &Spool, cell: Arc<SpooledCell>) -> io::Result<()> {
    lock(&spool.queue).cells.push_back(cell.clone());
    let pushed = files::numbered(&cell.dir, PUSHED)?;
    let mut next = pushed.last().map_or(cell.record.first, |(second, _)| second + 1);
    for (second, path) in files::numbered(&cell.dir, WAITING)? {
        if second < next {
            continue;
        }
        // The pusher will find the damage, and commit it as a gap.
        let unreadable = |seconds| Seal {
            cell: cell.clone(),
            seconds,
            last: false,
            events: 0,
            bytes: 0,
            is_empty: false,
        };
        match seal_file::read_head(&path)? {
            Ok(head) => {
                if head.first > next {
                    spool.enqueue(unreadable(next..=head.first - 1));
                }
                spool.enqueue(Seal::of(&cell, head.first.max(next)..=second, &head));
                if head.last {
                    return Ok(());
                }
            }
            Err(error @ FormatError::Unknown { .. }) => {
                return Err(too_new(&path, &error));
            }
            Err(_) => spool.enqueue(unreadable(next..=second)),
        }
        next = second + 1;
    }
    tracing::info!("closing the cell {}, which did not stop cleanly", cell.id);
    spool.append(&cell, next..=next, true, &[])
}
