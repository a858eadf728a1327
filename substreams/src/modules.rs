//! WASI modules as the cluster keeps them: under `module:<sha256>` in the registry, as they are.

use std::collections::HashMap;
use std::slice;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_runtime::lock;
use epochring_store::{Lookup, Put, Store, StoreError};

use crate::{Definition, Limits, Program, Run};

const CACHED_BYTES_MAX: usize = 8 * Module::BYTES_MAX;

/// A module that has been checked, and can be stored or run.
#[derive(Debug, Clone)]
pub struct Module {
    digest: String,
    bytes: Bytes,
}

impl Module {
    pub const BYTES_MAX: usize = 16 << 20;

    /// Checks that the bytes are a WASI command that asks for nothing else. Blocks.
    #[cfg(feature = "engines")]
    pub fn check(bytes: Vec<u8>) -> Result<Self, String> {
        if bytes.len() > Self::BYTES_MAX {
            return Err(format!("a module is at most {} MiB", Self::BYTES_MAX >> 20));
        }
        crate::wasm::compile(&bytes, &Limits::DEFAULT)?;
        Ok(Self { digest: digest(&bytes), bytes: bytes.into() })
    }

    /// How a definition names it.
    pub fn program(&self) -> Program {
        Program::Wasm(self.digest.clone())
    }

    pub fn bytes(&self) -> Bytes {
        self.bytes.clone()
    }

    /// Keeps it in the cluster, which must come before any definition that names it.
    pub async fn store(&self, store: &dyn Store) -> Result<(), StoreError> {
        store.put_many(vec![Put::new(bucket::REGISTRY, key(&self.digest), self.bytes())]).await
    }
}

fn key(digest: &str) -> String {
    format!("{}:{digest}", epochring_blob::registry::MODULE)
}

fn digest(bytes: &[u8]) -> String {
    hex(ring::digest::digest(&ring::digest::SHA256, bytes))
}

/// A digest as a definition spells it.
pub(crate) fn hex(sum: ring::digest::Digest) -> String {
    sum.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Fetches the modules that definitions name, and keeps the last ones.
pub struct Modules {
    store: Arc<dyn Store>,
    cached: Mutex<HashMap<String, Bytes>>,
}

impl Modules {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, cached: Mutex::default() }
    }

    /// All that a worker needs to run a definition.
    pub async fn prepare(
        &self,
        definition: &Definition,
        limits: Limits,
    ) -> Result<Run, StoreError> {
        let module = match &definition.program {
            Program::Wasm(digest) => Some(self.get(digest).await?),
            Program::Jq(_) | Program::Command(_) => None,
        };
        Ok(Run::new(definition, limits, module))
    }

    async fn get(&self, wanted: &str) -> Result<Bytes, StoreError> {
        if let Some(module) = lock(&self.cached).get(wanted) {
            return Ok(module.clone());
        }
        let (key, expected) = (key(wanted), wanted.to_owned());
        let lookup = self.store.get_many(bucket::REGISTRY, slice::from_ref(&key)).await?.pop();
        let verifying = tokio::task::spawn_blocking(move || match lookup {
            Some(Lookup::Found(value)) if digest(&value.data) == expected => Some(value.data),
            _ => None,
        });
        let Ok(Some(module)) = verifying.await else {
            let reason = "it is missing or altered; add the substream again".into();
            return Err(StoreError::Damaged { bucket: bucket::REGISTRY.into(), key, reason });
        };
        let mut cached = lock(&self.cached);
        if cached.values().map(Bytes::len).sum::<usize>() + module.len() > CACHED_BYTES_MAX {
            cached.clear();
        }
        cached.insert(wanted.to_owned(), module.clone());
        Ok(module)
    }
}
