//! A cache of the key sequences of earlier JSON events, which speeds up the parsing of later ones.
//!
//! The cache is a trie, and a *step* is one node of it: a key that follows certain other keys in
//! its map. The step that came next last time is tried first, with one vector comparison. An event
//! made only of known steps has no repeated key and its tags are known, so it needs no second walk.

use wide::u8x32;

use crate::TagFields;
use crate::tags::TagRoles;

pub(crate) type StepId = u16;

/// Stands for a key that cannot be cached, and for all later keys of its map.
pub(crate) const NO_STEP: StepId = 0;

/// Comes before an event's first key.
pub(crate) const EVENT: StepId = 1;

/// The longest text of a step. This many bytes are compared and copied at once.
pub(crate) const TEXT_BYTES: usize = 32;

const STEPS_MAX: usize = 4096;

/// If more keys than this follow one step, they are data such as ids, and are not cached.
const CHOICES_MAX: usize = 16;

/// After this many keys did not fit, the cache is cleared, in case the events have changed.
const MISSES_MAX: u32 = 10_000;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Step {
    /// `"key":`, and then zeros.
    pub text: [u8; TEXT_BYTES],
    pub length: u8,
    pub roles: TagRoles,
    /// Set in the step before a map's first key, if the last such map had 16 pairs or more.
    pub is_wide: bool,
    /// The steps that may follow this one are a linked list: `next`, and then each one's `other`.
    next: StepId,
    other: StepId,
    /// The step before the first key of the maps in its value.
    inner: StepId,
    before: StepId,
}

impl Step {
    #[inline(always)]
    fn begins(&self, text: &[u8]) -> bool {
        match text.first_chunk() {
            Some(block) => {
                let same = u8x32::from_array(*block).simd_eq(u8x32::from_array(self.text));
                same.to_bitmask().trailing_ones() >= self.length.into()
            }
            None => text.starts_with(&self.text[..self.length.into()]),
        }
    }
}

/// The default value is a disabled cache.
#[derive(Debug, Default)]
pub(crate) struct Shapes {
    steps: Vec<Step>,
    tag_fields: Option<TagFields>,
    misses: u32,
}

impl Shapes {
    pub fn new(tag_fields: TagFields) -> Self {
        Self { steps: vec![Step::default(); 2], tag_fields: Some(tag_fields), misses: 0 }
    }

    /// The step that an event starts from.
    #[inline]
    pub fn start(&mut self) -> StepId {
        if self.misses >= MISSES_MAX {
            (self.steps, self.misses) = (vec![Step::default(); 2], 0);
        }
        if self.steps.is_empty() { NO_STEP } else { EVENT }
    }

    #[inline(always)]
    pub fn step(&mut self, id: StepId) -> &mut Step {
        &mut self.steps[usize::from(id)]
    }

    /// The step after `from` that `text` begins with.
    #[inline(always)]
    pub fn follow(&mut self, from: StepId, text: &[u8]) -> StepId {
        if from == NO_STEP {
            return NO_STEP;
        }
        let next = self.step(from).next;
        if next != NO_STEP && self.step(next).begins(text) { next } else { self.choose(from, text) }
    }

    /// Finds a less recent step and moves it to the front of the list, or else adds a new one.
    #[inline(never)]
    fn choose(&mut self, from: StepId, text: &[u8]) -> StepId {
        let (first, mut choices) = (self.step(from).next, 0);
        let mut passed = first;
        while passed != NO_STEP {
            let id = self.step(passed).other;
            if id != NO_STEP && self.step(id).begins(text) {
                self.step(passed).other = std::mem::replace(&mut self.step(id).other, first);
                self.step(from).next = id;
                return id;
            }
            (passed, choices) = (id, choices + 1);
        }
        let Some(step) = self.new_step(from, text) else { return NO_STEP };
        let id = if choices < CHOICES_MAX { self.add(step) } else { self.miss() };
        if id != NO_STEP {
            self.step(id).other = std::mem::replace(&mut self.step(from).next, id);
        }
        id
    }

    /// `None` if the key is long, has an escape or a space before its colon, or is a repeat.
    fn new_step(&self, before: StepId, text: &[u8]) -> Option<Step> {
        let text = &text[..text.len().min(TEXT_BYTES)];
        let quoted = text.strip_prefix(b"\"")?;
        let (key, after) = quoted.split_at(crate::json::plain_length(quoted));
        let text = after.starts_with(b"\":").then(|| &text[..key.len() + 3])?;
        let mut step = Step { length: text.len() as u8, before, ..Step::default() };
        step.text[..text.len()].copy_from_slice(text);

        let mut earlier = usize::from(before);
        while self.steps[earlier].length > 0 {
            if self.steps[earlier].text == step.text {
                return None;
            }
            earlier = self.steps[earlier].before.into();
        }
        if earlier == usize::from(EVENT) {
            step.roles = TagRoles::of(self.tag_fields.as_ref()?, key);
        }
        Some(step)
    }

    /// The step that the maps in the value of `id` start from.
    #[inline]
    pub fn inner(&mut self, id: StepId) -> StepId {
        if id == NO_STEP {
            return NO_STEP;
        }
        if self.step(id).inner == NO_STEP {
            self.step(id).inner = self.add(Step::default());
        }
        self.step(id).inner
    }

    fn add(&mut self, step: Step) -> StepId {
        if self.steps.len() == STEPS_MAX {
            return self.miss();
        }
        self.steps.push(step);
        (self.steps.len() - 1) as StepId
    }

    fn miss(&mut self) -> StepId {
        self.misses = self.misses.saturating_add(1);
        NO_STEP
    }
}
