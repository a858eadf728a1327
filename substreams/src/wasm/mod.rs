//! The WASI engine: a command module, interpreted by wasmi, with a fresh instance for each chunk.

mod wasi;

use bytes::Bytes;
use epochring_blob::Tags;
use wasmi::errors::ErrorKind::Instantiation;
use wasmi::errors::InstantiationError::{FailedToInstantiateMemory, FailedToInstantiateTable};
use wasmi::{Config, Engine, ExternType, Linker, Module, Store, TrapCode};

use self::wasi::Host;
use crate::lines::Lines;
use crate::{Limits, Shed, ShedReason};

/// What a call costs beyond its values, and so how many a stack holds.
const FRAME_BYTES: usize = 128;

pub(crate) struct Program {
    module: Module,
    linker: Linker<Host>,
}

pub(crate) fn compile(bytes: &[u8], limits: &Limits) -> Result<Program, String> {
    match bytes.get(..8) {
        Some(b"\0asm\x01\0\0\0") => {}
        Some([0, b'a', b's', b'm', ..]) => {
            return Err("it is a component; build a module for WASI preview 1 (wasip1)".into());
        }
        _ => return Err("it is not a WebAssembly module in the binary format".into()),
    }
    let (mut config, stack_bytes) = (Config::default(), limits.stack_bytes as usize);
    config.set_max_stack_height(stack_bytes).set_max_recursion_depth(stack_bytes / FRAME_BYTES);
    config.set_max_cached_stacks(0).ignore_custom_sections(true);
    let module = Module::new(&Engine::new(&config), bytes)
        .map_err(|error| format!("the module is not valid: {error}"))?;
    let is_command = matches!(
        (module.get_export("_start"), module.get_export("memory")),
        (Some(ExternType::Func(start)), Some(ExternType::Memory(_)))
            if start.params().is_empty() && start.results().is_empty()
    );
    if !is_command {
        return Err("the module is no WASI command: it must export `_start` and `memory`".into());
    }
    Ok(Program { linker: wasi::link(&module)?, module })
}

impl Program {
    pub fn run(&self, tags: &Tags, input: Bytes, limits: &Limits) -> Result<Lines, Shed> {
        let mut store = Store::new(self.module.engine(), Host::new(tags, input, limits));
        store.limiter(|host| &mut host.limits);
        let ended = self
            .linker
            .instantiate_and_start(&mut store, &self.module)
            .and_then(|it| it.get_typed_func::<(), ()>(&store, "_start")?.call(&mut store, ()));
        let Host { streams, flood, .. } = store.into_data();
        let Some(error) = ended.err().filter(|error| error.i32_exit_status() != Some(0)) else {
            return streams.finish();
        };
        let is_too_large = matches!(
            error.kind(),
            Instantiation(FailedToInstantiateMemory(_) | FailedToInstantiateTable(_))
        );
        Err(match (flood, error.as_trap_code(), error.i32_exit_status()) {
            (Some(flood), ..) => flood,
            (_, Some(TrapCode::StackOverflow), _) => {
                ShedReason::Stack.because("it recursed too deep")
            }
            (_, Some(TrapCode::GrowthOperationLimited | TrapCode::OutOfSystemMemory), _) => {
                crate::shed::over_memory(limits)
            }
            (_, _, Some(status)) => streams.failure(format_args!("exit status: {status}")),
            _ if is_too_large => crate::shed::over_memory(limits),
            _ => streams.failure(format_args!("a trap ({error})")),
        })
    }
}
