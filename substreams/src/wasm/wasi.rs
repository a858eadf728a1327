//! The part of WASI preview 1 that a filter needs: three streams, the tags, a clock and random
//! numbers.
//!
//! Nothing here calls the operating system, so there is no file or socket to reach. The clock and
//! the random numbers are derived from the chunk, so a module gives the same result anywhere.

use bytes::Bytes;
use epochring_blob::Tags;
use epochring_protocol::placement::stable_hash;
use wasmi::{
    Caller, Error, Extern, FuncType, Linker, Module, StoreLimits, StoreLimitsBuilder, Val, ValType,
};

use crate::definition::environment;
use crate::lines::Streams;
use crate::{Limits, Shed};

const NAMESPACE: &str = "wasi_snapshot_preview1";

const BAD_DESCRIPTOR: i32 = 8;
const BAD_ADDRESS: i32 = 21;
const INVALID: i32 = 28;
const NOT_SEEKABLE: i32 = 70;
const NOT_ALLOWED: i32 = 76;

/// Each look at the clock moves it, so that a wait on it ends.
const TICK_NANOS: u64 = 1000;

const SUBSCRIPTION_BYTES: u64 = 48;
const EVENT_BYTES: u64 = 32;

pub(super) struct Host {
    pub streams: Streams,
    pub flood: Option<Shed>,
    pub limits: StoreLimits,
    input: Bytes,
    environment: Vec<String>,
    nanos: u64,
    random_counter: u64,
}

impl Host {
    pub fn new(tags: &Tags, input: Bytes, limits: &Limits) -> Self {
        let memory_bytes = limits.memory_bytes.try_into().unwrap_or(usize::MAX);
        let builder = StoreLimitsBuilder::new().memory_size(memory_bytes);
        Self {
            streams: Streams::new(limits),
            flood: None,
            limits: builder.trap_on_grow_failure(true).build(),
            environment: environment(tags).map(|(name, value)| format!("{name}={value}")).into(),
            nanos: tags.epoch.max(1).saturating_mul(1_000_000_000),
            random_counter: tags.epoch << 32 | u64::from(crc32fast::hash(&input)),
            input,
        }
    }
}

/// Why a call gives no success.
enum Failure {
    Errno(i32),
    Flood(Shed),
}

use Failure::Errno;

type Status<T = ()> = Result<T, Failure>;

struct Memory<'a>(&'a mut [u8]);

impl Memory<'_> {
    fn slice(&mut self, at: u64, length: u64) -> Status<&mut [u8]> {
        let range = usize::try_from(at).ok().zip(usize::try_from(at + length).ok());
        range.and_then(|(start, end)| self.0.get_mut(start..end)).ok_or(Errno(BAD_ADDRESS))
    }

    fn number(&mut self, at: u64, length: u64) -> Status<u64> {
        Ok(self.slice(at, length)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn put(&mut self, at: u64, bytes: &[u8]) -> Status {
        self.slice(at, bytes.len() as u64)?.copy_from_slice(bytes);
        Ok(())
    }

    fn put_size(&mut self, at: u64, size: usize) -> Status {
        self.put(at, &(size as u32).to_le_bytes())
    }

    /// The buffer that an entry of a list of vectors names.
    fn vector(&mut self, list: u64, index: u64) -> Status<&mut [u8]> {
        let (at, length) =
            (self.number(list + 8 * index, 4)?, self.number(list + 8 * index + 4, 4)?);
        self.slice(at, length)
    }
}

/// A call gets its arguments as unsigned numbers, and zeros after them.
type Call = fn(&mut Host, Memory<'_>, [u64; 4]) -> Status;

/// What serves a function of WASI. Those that are not listed are there, and refuse.
fn call_for(name: &str) -> Call {
    match name {
        "args_sizes_get" => |_, memory, args| sizes(&["substream"], memory, args),
        "args_get" => |_, memory, args| texts(&["substream"], memory, args),
        "environ_sizes_get" => |host, memory, args| sizes(&host.environment, memory, args),
        "environ_get" => |host, memory, args| texts(&host.environment, memory, args),
        "clock_res_get" => |_, mut memory, [_, out, ..]| memory.put(out, &TICK_NANOS.to_le_bytes()),
        "clock_time_get" => |host, mut memory, [_, _, out, _]| {
            host.nanos = host.nanos.saturating_add(TICK_NANOS);
            memory.put(out, &host.nanos.to_le_bytes())
        },
        "random_get" => random,
        "fd_read" => read,
        "fd_write" => write,
        "fd_fdstat_get" => |_, mut memory, [descriptor, out, ..]| {
            // Of no known kind, with the right to read or to write.
            let mut status = [0; 24];
            status[8] = if stream(descriptor)? == 0 { 1 << 1 } else { 1 << 6 };
            memory.put(out, &status)
        },
        "fd_filestat_get" => |_, mut memory, [descriptor, out, ..]| {
            stream(descriptor).and_then(|_| memory.put(out, &[0; 64]))
        },
        "fd_close" | "fd_sync" | "fd_datasync" | "fd_fdstat_set_flags" => {
            |_, _, [descriptor, ..]| stream(descriptor).map(drop)
        }
        "fd_seek" | "fd_tell" => |_, _, _| Err(Errno(NOT_SEEKABLE)),
        // This is how a C library learns that it has been given no folder.
        "fd_prestat_get" => |_, _, _| Err(Errno(BAD_DESCRIPTOR)),
        "poll_oneoff" => poll,
        "sched_yield" => |_, _, _| Ok(()),
        _ => |_, _, _| Err(Errno(NOT_ALLOWED)),
    }
}

pub(super) fn link(module: &Module) -> Result<Linker<Host>, String> {
    let mut linker = Linker::new(module.engine());
    linker.allow_shadowing(true);
    for import in module.imports() {
        let (from, name) = (import.module(), import.name());
        let is_number = |kind: &ValType| matches!(kind, ValType::I32 | ValType::I64);
        let is_wasi = |kind: &&FuncType| {
            let results: &[_] = if name == "proc_exit" { &[] } else { &[ValType::I32] };
            from == NAMESPACE && kind.params().iter().all(is_number) && kind.results() == results
        };
        let Some(kind) = import.ty().func().filter(is_wasi) else {
            return Err(format!(
                "the module imports {name:?} from {from:?}; a substream gets only the functions \
                 of {NAMESPACE}"
            ));
        };
        let (call, is_exit) = (call_for(name), name == "proc_exit");
        let serve = move |caller: Caller<'_, Host>, given: &[Val], results: &mut [Val]| {
            let unsigned = |value: &Val| value.i32().map(|number| u64::from(number as u32));
            let arguments = std::array::from_fn(|at| given.get(at).and_then(unsigned).unwrap_or(0));
            if is_exit {
                return Err(Error::i32_exit(arguments[0] as i32));
            }
            results.fill(Val::I32(answer(caller, call, arguments)?));
            Ok(())
        };
        linker.func_new(from, name, kind.clone(), serve).map_err(|error| error.to_string())?;
    }
    Ok(linker)
}

fn answer(mut caller: Caller<'_, Host>, call: Call, arguments: [u64; 4]) -> Result<i32, Error> {
    let memory = caller.get_export("memory").and_then(Extern::into_memory);
    let memory = memory.ok_or_else(|| Error::new("it exports no memory"))?;
    let (memory, host) = memory.data_and_store_mut(&mut caller);
    match call(host, Memory(memory), arguments) {
        Ok(()) => Ok(0),
        Err(Errno(errno)) => Ok(errno),
        Err(Failure::Flood(flood)) => Err(Error::new(host.flood.insert(flood).to_string())),
    }
}

fn stream(descriptor: u64) -> Status<u64> {
    if descriptor <= 2 { Ok(descriptor) } else { Err(Errno(BAD_DESCRIPTOR)) }
}

fn sizes(
    texts: &[impl AsRef<str>],
    mut memory: Memory<'_>,
    [count, bytes, ..]: [u64; 4],
) -> Status {
    memory.put_size(count, texts.len())?;
    memory.put_size(bytes, texts.iter().map(|text| text.as_ref().len() + 1).sum())
}

fn texts(
    texts: &[impl AsRef<str>],
    mut memory: Memory<'_>,
    [pointers, mut at, ..]: [u64; 4],
) -> Status {
    for (text, pointer) in texts.iter().zip((pointers..).step_by(4)) {
        let ended = [text.as_ref().as_bytes(), b"\0"].concat();
        memory.put_size(pointer, at as usize)?;
        memory.put(at, &ended)?;
        at += ended.len() as u64;
    }
    Ok(())
}

fn read(host: &mut Host, mut memory: Memory<'_>, [fd, list, count, out]: [u64; 4]) -> Status {
    if fd != 0 {
        return Err(Errno(BAD_DESCRIPTOR));
    }
    let before = host.input.len();
    for index in 0..count {
        let buffer = memory.vector(list, index)?;
        let taken = host.input.split_to(buffer.len().min(host.input.len()));
        buffer[..taken.len()].copy_from_slice(&taken);
    }
    memory.put_size(out, before - host.input.len())
}

fn write(host: &mut Host, mut memory: Memory<'_>, [fd, list, count, out]: [u64; 4]) -> Status {
    let take = match fd {
        1 => Streams::write_output,
        2 => Streams::write_error,
        _ => return Err(Errno(BAD_DESCRIPTOR)),
    };
    let mut written = 0;
    for index in 0..count {
        let bytes = memory.vector(list, index)?;
        take(&mut host.streams, bytes).map_err(Failure::Flood)?;
        written += bytes.len();
    }
    memory.put_size(out, written)
}

/// Hashes a counter, with a hash that is the same in every release.
fn random(host: &mut Host, mut memory: Memory<'_>, [at, length, ..]: [u64; 4]) -> Status {
    for part in memory.slice(at, length)?.chunks_mut(8) {
        host.random_counter = host.random_counter.wrapping_add(1);
        let bytes = stable_hash(&host.random_counter.to_le_bytes());
        part.copy_from_slice(&bytes.to_le_bytes()[..part.len()]);
    }
    Ok(())
}

/// A stream is always ready. With only clocks to wait for, the clock jumps to the earliest.
fn poll(
    host: &mut Host,
    mut memory: Memory<'_>,
    [subscriptions, out, count, out_count]: [u64; 4],
) -> Status {
    let mut earliest: Option<(u64, u64, u64)> = None;
    for at in (0..count).map(|index| subscriptions + index * SUBSCRIPTION_BYTES) {
        let (kind, timeout) = (memory.number(at + 8, 1)?, memory.number(at + 24, 8)?);
        let is_absolute = memory.number(at + 40, 2)? & 1 == 1;
        let due = match kind {
            0 if is_absolute => timeout,
            0 => host.nanos.saturating_add(timeout),
            _ => 0,
        };
        if earliest.is_none_or(|(first, ..)| due < first) {
            earliest = Some((due, kind, memory.number(at, 8)?));
        }
    }
    let (due, kind, label) = earliest.ok_or(Errno(INVALID))?;
    host.nanos = host.nanos.max(due);
    let event = memory.slice(out, EVENT_BYTES)?;
    event.fill(0);
    event[..8].copy_from_slice(&label.to_le_bytes());
    event[10] = kind as u8;
    memory.put_size(out_count, 1)
}
