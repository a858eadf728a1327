//! The keys that earlier JSON events had, and in what order.
//!
//! A step is a key after the keys before it in its map. The step that came next last time is tried
//! first, with one vector comparison. An event made only of known steps has no repeated key and its
//! tags are known, so it needs no second walk.

use wide::u8x32;

use crate::TagFields;
use crate::tags::TagRoles;

pub(crate) type StepId = u16;

/// Follows a key that cannot be a step, to the end of its map.
pub(crate) const LOST: StepId = 0;

/// Comes before an event's first key.
pub(crate) const EVENT: StepId = 1;

/// The most that a step's text may take, and what is compared and copied for each.
pub(crate) const TEXT_BYTES: usize = 32;

const STEPS_MAX: usize = 4096;

/// Where more different keys follow one step, the keys are data.
const CHOICES_MAX: usize = 16;

/// After this many keys found no room, all is forgotten, in case the events have changed.
const REFUSALS_MAX: u32 = 10_000;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Step {
    /// `"key":`, and then zeros.
    pub text: [u8; TEXT_BYTES],
    pub length: u8,
    pub roles: TagRoles,
    /// In the step before a map's first key: the last such map needed a long head.
    pub is_wide: bool,
    /// The steps that have followed it are a chain from `next` through each `other`.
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

/// The default knows nothing and learns nothing.
#[derive(Debug, Default)]
pub(crate) struct Shapes {
    steps: Vec<Step>,
    tag_fields: Option<TagFields>,
    refusals: u32,
}

impl Shapes {
    pub fn new(tag_fields: TagFields) -> Self {
        Self { steps: vec![Step::default(); 2], tag_fields: Some(tag_fields), refusals: 0 }
    }

    /// The step that an event starts from.
    #[inline]
    pub fn start(&mut self) -> StepId {
        if self.refusals >= REFUSALS_MAX {
            (self.steps, self.refusals) = (vec![Step::default(); 2], 0);
        }
        if self.steps.is_empty() { LOST } else { EVENT }
    }

    #[inline(always)]
    pub fn step(&mut self, id: StepId) -> &mut Step {
        &mut self.steps[usize::from(id)]
    }

    /// The step after `from` that `text` begins with.
    #[inline(always)]
    pub fn follow(&mut self, from: StepId, text: &[u8]) -> StepId {
        if from == LOST {
            return LOST;
        }
        let next = self.step(from).next;
        if next != LOST && self.step(next).begins(text) { next } else { self.choose(from, text) }
    }

    /// Moves the step to the front of the choices, or learns it.
    #[inline(never)]
    fn choose(&mut self, from: StepId, text: &[u8]) -> StepId {
        let (first, mut choices) = (self.step(from).next, 0);
        let mut passed = first;
        while passed != LOST {
            let id = self.step(passed).other;
            if id != LOST && self.step(id).begins(text) {
                self.step(passed).other = std::mem::replace(&mut self.step(id).other, first);
                self.step(from).next = id;
                return id;
            }
            (passed, choices) = (id, choices + 1);
        }
        let Some(step) = self.new_step(from, text) else { return LOST };
        let id = if choices < CHOICES_MAX { self.add(step) } else { self.refuse() };
        if id != LOST {
            self.step(id).other = std::mem::replace(&mut self.step(from).next, id);
        }
        id
    }

    /// None unless the key is short, has no escape, has its colon at once, and is new in its map.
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
        if id == LOST {
            return LOST;
        }
        if self.step(id).inner == LOST {
            self.step(id).inner = self.add(Step::default());
        }
        self.step(id).inner
    }

    fn add(&mut self, step: Step) -> StepId {
        if self.steps.len() == STEPS_MAX {
            return self.refuse();
        }
        self.steps.push(step);
        (self.steps.len() - 1) as StepId
    }

    fn refuse(&mut self) -> StepId {
        self.refusals = self.refusals.saturating_add(1);
        LOST
    }
}
