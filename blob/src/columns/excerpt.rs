//! Finds a path's column, and makes an *excerpt*: a body with only the pages that some paths need.

use super::ROOT;
use super::decode::Columns;
use crate::search::FieldPath;

/// The result of looking up a path.
pub(crate) enum Reach {
    /// The path is this column.
    Column(usize),
    /// This column stores its maps whole, and the rest of the path may be inside them.
    Inside(usize),
    /// This column's maps lack the next key.
    Absent(usize),
}

impl Columns<'_> {
    pub fn reach(&self, path: &[String]) -> Reach {
        let mut id = ROOT;
        for key in path {
            match self.members(id).iter().find(|&&member| self.key(member) == key) {
                Some(&member) => id = member,
                None if self.is_spread(id) => return Reach::Absent(id),
                None => return Reach::Inside(id),
            }
        }
        Reach::Column(id)
    }

    /// A byte for each page, which is one if some of the paths need it.
    pub fn pages_for(&self, paths: &[FieldPath]) -> Vec<u8> {
        let mut needed = Vec::new();
        for path in paths {
            let reach = self.reach(path);
            let (Reach::Column(mut id) | Reach::Inside(mut id) | Reach::Absent(mut id)) = reach;
            if matches!(reach, Reach::Column(_)) {
                self.add_members(id, &mut needed);
            }
            while id != ROOT {
                needed.push(id);
                id = self.metas[id].parent.into();
            }
        }
        let mut kept = vec![0; self.pages.packed().count()];
        for part in needed.into_iter().chain([ROOT]).flat_map(|id| self.metas[id].parts()) {
            if let Some(flag) = kept.get_mut(part.page as usize).filter(|_| part.bytes > 0) {
                *flag = 1;
            }
        }
        kept
    }

    pub fn packed_pages(&self) -> impl Iterator<Item = &[u8]> {
        self.pages.packed()
    }

    /// What comes before the `kept` pages in an excerpt.
    pub fn excerpt_head(&self, kept: &[u8]) -> Vec<u8> {
        let [count, size] = [kept.len(), self.directory.len()].map(|it| (it as u32).to_le_bytes());
        [&count, kept, &[0; 4], &size, &self.directory].concat()
    }

    fn add_members(&self, id: usize, needed: &mut Vec<usize>) {
        for &member in self.members(id) {
            needed.push(member);
            self.add_members(member, needed);
        }
    }
}
