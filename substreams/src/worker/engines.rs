//! Runs one program of any kind inside a worker, and keeps what it has compiled.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use bytes::Bytes;
use epochring_blob::query::Query;
use epochring_blob::result::Parts;
use epochring_blob::{Chunk, Codec, Compressor, FormatError, Table, Tags};
use epochring_protocol::limits::show_bytes;

use super::{GroupInput, Input, Job, Run};
use crate::jq::{self, Loaded, Source};
use crate::lines::Lines;
use crate::{Outcome, Output, Per, Program, Shed, ShedReason, Summary, command, wasm};

const PROGRAMS_CACHED_MAX: usize = 256;

/// About what a module comes to once it is compiled, for each of its bytes.
const MEMORY_PER_MODULE_BYTE: u64 = 6;

/// A job's input, in the forms that its programs take.
#[derive(Default)]
pub(super) struct Decoded<'a> {
    /// For jq, which unpacks what each program reads when that program's turn comes.
    source: Option<Source<'a>>,
    loaded: Option<Loaded>,
    lines: Bytes,
    /// Of the run that comes next, for a module or a command: the lines that match its search.
    matching_lines: Bytes,
    /// The last search of a jq program, and its hits. The slices of a row group share them.
    hits: Option<(Query, Rc<[bool]>)>,
}

impl<'a> Decoded<'a> {
    pub fn of(job: &'a Job) -> Result<Self, FormatError> {
        let is_jq = |run: &Run| matches!(run.program, Program::Jq(_));
        let chunk = match &job.input {
            Input::Chunk(chunk) => Chunk::parse_excerpt(chunk)?,
            Input::Group(group) => Chunk::parse_excerpt(&group.excerpt)?,
            Input::Lines(lines) => {
                let source = Some(Source::of_lines(lines)?);
                return Ok(Self { source, lines: lines.clone(), ..Self::default() });
            }
        };
        let mut decoded = Self::default();
        if job.runs.iter().any(is_jq) {
            decoded.source = Some(Source::of_chunk(&chunk)?);
        }
        if !job.runs.iter().all(is_jq) {
            decoded.lines = chunk.to_json_lines()?.into();
        }
        Ok(decoded)
    }

    /// For each event, whether it matches. `None` if all do.
    fn hits_of(&mut self, search: &Query, job: &Job) -> Result<Option<Rc<[bool]>>, FormatError> {
        if search.matches_everything() {
            return Ok(None);
        } else if self.hits.as_ref().is_none_or(|(last, _)| last != search) {
            let mut of_lines;
            let table = match self.source.as_mut().and_then(Source::table) {
                Some(table) => table,
                None => {
                    of_lines = Table::of_lines(&self.lines)?;
                    &mut of_lines
                }
            };
            let chunks = match &job.input {
                Input::Group(group) => {
                    group.chunks(None).into_iter().map(|(tags, _, rows)| (tags, rows)).collect()
                }
                _ => vec![(&job.tags, 0..table.events())],
            };
            self.hits = Some((search.clone(), search.matching(table, &chunks)?.into()));
        }
        Ok(self.hits.as_ref().map(|(_, hits)| hits.clone()))
    }
}

pub(super) struct Engines {
    commands: Option<PathBuf>,
    programs: HashMap<(String, Per), Result<jq::Program, String>>,
    /// By digest. The parent sends each once, and bounds how many a worker gets.
    modules: HashMap<String, Bytes>,
    /// By digest, with the stack that it was compiled for.
    compiled: HashMap<String, (u64, Result<wasm::Program, String>)>,
    compressor: Compressor,
}

impl Engines {
    pub fn new(commands: Option<PathBuf>) -> io::Result<Self> {
        let (programs, modules, compiled) = Default::default();
        let compressor = Compressor::new(Codec::Zstd)?;
        Ok(Self { commands, programs, modules, compiled, compressor })
    }

    pub fn take_modules(&mut self, job: &mut Job) {
        for run in &mut job.runs {
            if let (Program::Wasm(digest), Some(module)) = (&run.program, run.module.take()) {
                self.modules.insert(digest.clone(), module);
            }
        }
    }

    /// The memory that it holds for modules, which is not charged to the program that runs.
    pub fn held_bytes(&self) -> u64 {
        MEMORY_PER_MODULE_BYTE * self.modules.values().map(Bytes::len).sum::<usize>() as u64
    }

    /// Comes before each run. A mistake is kept for the run to report.
    pub fn compile(&mut self, run: &Run) {
        let stack_bytes = run.limits.stack_bytes;
        match &run.program {
            Program::Jq(code) if !self.programs.contains_key(&(code.clone(), run.per)) => {
                if self.programs.len() >= PROGRAMS_CACHED_MAX {
                    self.programs.clear();
                }
                self.programs.insert((code.clone(), run.per), jq::compile(code, run.per));
            }
            Program::Wasm(digest)
                if self.compiled.get(digest).is_none_or(|it| it.0 != stack_bytes) =>
            {
                let module = self.modules.get(digest).map_or(&[][..], |module| module);
                self.compiled
                    .insert(digest.clone(), (stack_bytes, wasm::compile(module, &run.limits)));
            }
            _ => {}
        }
    }

    /// Comes between the compiling and the run.
    pub fn load(&self, run: &Run, job: &Job, input: &mut Decoded<'_>) -> Result<(), FormatError> {
        let Program::Jq(code) = &run.program else {
            input.matching_lines = input.lines.clone();
            if !run.search.matches_everything() {
                input.matching_lines = run.search.matching_lines(&input.lines, &job.tags)?.1.into();
            }
            return Ok(());
        };
        let only = input.hits_of(&run.search, job)?;
        if let (Ok(program), Some(source)) =
            (&self.programs[&(code.clone(), run.per)], &mut input.source)
        {
            input.loaded.insert(program.load(source)?).only = only;
        }
        Ok(())
    }

    pub fn run(&mut self, run: &Run, job: &Job, input: &mut Decoded<'_>) -> io::Result<Outcome> {
        let mut parts = None::<Box<Parts>>;
        let lines = match &job.input {
            Input::Group(group) => {
                self.lines_of_group(run, group, input, parts.insert(Box::default()))
            }
            _ => self.lines(run, &job.tags, input).and_then(|mut lines| {
                run.summarize.map_or(Ok(()), |form| Summary::replace(&mut lines, form))?;
                Ok(lines)
            }),
        };
        let Lines { text, values, errors, error_sample, .. } = match lines {
            Ok(lines) => lines,
            Err(shed) => return Ok(Outcome::Shed(shed)),
        };
        let mut body = match text.is_empty() {
            true => Bytes::new(),
            false => Bytes::copy_from_slice(self.compressor.compress_fast(&text)?),
        };
        if body.len() as u64 > run.limits.result_bytes {
            body = Bytes::copy_from_slice(self.compressor.compress(&text)?);
        }
        if body.len() as u64 > run.limits.result_bytes {
            let limit = show_bytes(run.limits.result_bytes);
            let shed = ShedReason::Output.because(format_args!("it gave over {limit}, compressed"));
            return Ok(Outcome::Shed(shed));
        }
        let (lines_bytes, is_plain) = (text.len(), false);
        Ok(Outcome::Done(Output {
            values,
            errors,
            error_sample,
            lines_bytes,
            body,
            is_plain,
            parts,
        }))
    }

    /// The lines of all chunks, of which `parts` gets each one's share.
    fn lines_of_group(
        &self,
        run: &Run,
        group: &GroupInput,
        input: &mut Decoded<'_>,
        parts: &mut Parts,
    ) -> Result<Lines, Shed> {
        let crash = |cause: &str| ShedReason::Crash.because(cause);
        let Program::Jq(code) = &run.program else {
            return Err(crash("only jq runs on a row group"));
        };
        let program = self.programs[&(code.clone(), run.per)].as_ref().map_err(|it| crash(it))?;
        let (source, loaded) =
            input.source.as_mut().zip(input.loaded.take()).expect("its input is loaded first");
        let chunks = group.chunks(run.only.as_deref());
        let dated = |&(tags, epoch, _): &(&Tags, _, _)| Tags { epoch, ..tags.clone() };
        let dated = Vec::from_iter(chunks.iter().take_while(|_| program.reads_tags).map(dated));
        let chunks = chunks.into_iter().enumerate();
        let chunks = chunks.map(|(at, (tags, _, rows))| (dated.get(at).unwrap_or(tags), rows));
        let mut all = Lines::new(&run.limits);
        program.run_each(&Vec::from_iter(chunks), source, &loaded, &run.limits, |lines| {
            run.summarize.map_or(Ok(()), |form| Summary::replace(lines, form))?;
            if all.error_sample.is_none() {
                all.error_sample.clone_from(&lines.error_sample);
            }
            parts.push(lines.values, lines.text.len(), lines.errors, lines.error_sample.take());
            all.text.append(&mut lines.text);
            all.values += std::mem::take(&mut lines.values);
            all.errors += std::mem::take(&mut lines.errors);
            all.check(0)
        })?;
        Ok(all)
    }

    fn lines(&self, run: &Run, tags: &Tags, input: &mut Decoded<'_>) -> Result<Lines, Shed> {
        let (limits, crash) = (&run.limits, |mistake| ShedReason::Crash.because(mistake));
        match &run.program {
            Program::Jq(code) => {
                let program = self.programs[&(code.clone(), run.per)].as_ref().map_err(crash)?;
                let loaded = input.source.as_mut().zip(input.loaded.take());
                let (source, loaded) = loaded.expect("its input is loaded first");
                program.run(tags, source, &loaded, limits)
            }
            _ if input.matching_lines.is_empty() && !run.search.matches_everything() => {
                Ok(Lines::new(limits))
            }
            Program::Wasm(digest) => {
                let program = self.compiled[digest].1.as_ref().map_err(crash)?;
                program.run(tags, input.matching_lines.clone(), limits)
            }
            Program::Command(name) => {
                let file = (&**name, run.command_sha256.as_deref());
                command::run(self.commands.as_deref(), file, tags, &input.matching_lines, limits)
            }
        }
    }
}
