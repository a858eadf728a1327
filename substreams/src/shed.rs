//! The markers of results that met a limit which several engines share.

use epochring_protocol::limits::show_bytes;

use crate::{Limits, Shed, ShedReason};

pub(crate) fn over_cpu(limits: &Limits) -> Shed {
    ShedReason::Cpu.because(format_args!("it used over {:?} of CPU", limits.cpu()))
}

pub(crate) fn over_memory(limits: &Limits) -> Shed {
    let limit = show_bytes(limits.memory_bytes);
    ShedReason::Memory.because(format_args!("it needed over {limit}"))
}
