//! Builds the graph's substream: a jq program whose values are summarized.

use epochring_blob::TagFilter;
use epochring_substreams::{Definition, Detail, Per, Summarize, Summary};

use super::{Aggregate, Graph};
use crate::jobs::{Error, require};

impl Graph {
    /// Checks each part separately, so that an error names the wrong one. Blocks, to compile jq.
    pub(super) fn checked_substream_definition(&self) -> Result<Definition, Error> {
        let (agg, by_max) = (self.agg, Summary::LABEL_FIELDS.len());
        let needs_value = format!("{agg} needs a value: the path of a number, as in --value ms");
        require(self.value.is_some() || agg == Aggregate::Count, needs_value)?;
        require(self.by.len() <= by_max, format!("a graph is split by at most {by_max} paths"))?;
        let check = |part: &str, code: &str| {
            require(!code.trim().is_empty(), format!("`{part}` is empty"))?;
            per_event(code).check().map_err(|cause| Error::Invalid(format!("`{part}`: {cause}")))
        };
        self.condition.iter().try_for_each(|condition| check("where", condition))?;
        let checked = self.condition.as_deref().map_or(Ok(()), check_condition);
        checked.map_err(|cause| Error::Invalid(format!("`where`: {cause}")))?;
        self.value.iter().try_for_each(|path| check("value", &as_jq(path)))?;
        self.by.iter().try_for_each(|path| check("by", &as_jq(path)))?;
        let definition = self.substream_definition();
        definition.check().map(|()| definition).map_err(Error::Invalid)
    }

    /// Compiles jq, and so blocks.
    pub(super) fn substream_definition(&self) -> Definition {
        let labels = Summary::LABEL_FIELDS.into_iter().zip(&self.by);
        let fields = labels.chain(self.value.iter().map(|path| (Summary::VALUE_FIELD, path)));
        let fields = fields.map(|(field, path)| format!("{field}: {}", enclosed(&as_jq(path))));
        let row = format!("{{{}}}", Vec::from_iter(fields).join(", "));
        let code = self.condition.iter().fold(row, |row, it| format!("{} | {row}", selection(it)));
        let detail = match self.agg {
            _ if self.value.is_none() => Detail::Counts,
            Aggregate::P50 | Aggregate::P95 | Aggregate::P99 => Detail::Percentiles,
            _ => Detail::Values,
        };
        let summarize = Some(Summarize { labels: self.by.len(), detail });
        Definition {
            filter: self.source.filter(),
            search: self.search.clone(),
            summarize,
            ..per_event(&code)
        }
    }
}

fn per_event(code: &str) -> Definition {
    Definition::jq(TagFilter::default(), Per::Event, code)
}

/// Refuses the jq that people write for a condition by mistake, and that is true of every event.
pub fn check_condition(code: &str) -> Result<(), &'static str> {
    match serde_json::from_str::<String>(code) {
        Ok(_) => Err("a text alone is true of every event; to find it, use a search"),
        _ if assigns(code) => {
            Err("`=` sets a field, and so would keep every event; compare with `==`")
        }
        _ => Ok(()),
    }
}

/// Whether it has an `=` that stands alone, outside texts and comments.
fn assigns(code: &str) -> bool {
    let code = code.replace(r"\\", "").replace(r#"\""#, "");
    let bare = String::from_iter(code.split('"').step_by(2).map(|part| format!(" {part} ")));
    let is_alone =
        |three: &[u8]| three[1] == b'=' && three[2] != b'=' && !b"=!<>|+-*/%".contains(&three[0]);
    bare.lines()
        .any(|line| line.split('#').next().unwrap_or_default().as_bytes().windows(3).any(is_alone))
}

/// Puts code in brackets, with a line break if a jq comment would otherwise hide the closing one.
fn enclosed(code: &str) -> String {
    format!("({code}{})", if code.contains('#') { "\n" } else { "" })
}

/// Keeps an event once, even if the condition holds several times, as `.tags[] == "a"` may. A
/// `select` that compiles has a condition that gives only one value.
fn selection(condition: &str) -> String {
    let plain = format!("select{}", enclosed(condition));
    match per_event(&plain).plan() {
        Some(plan) if plan.compiled => plain,
        _ => format!("select(any({}; .))", enclosed(condition)),
    }
}

/// A field's name may hold nearly anything, as `cs(User-Agent)` and `size [kB]` do. So a text is jq
/// only if it has an operator that no name would have, or has jq's punctuation and compiles.
fn is_program(text: &str) -> bool {
    let has_marks = text.contains(|it| " |\"([{".contains(it)) || text.starts_with("-.");
    [" .", "(.", "[.", " | ", " * ", " / ", " + "].iter().any(|mark| text.contains(mark))
        || has_marks && per_event(text).check().is_ok()
}

/// A path is jq, or else names that are joined by dots.
fn as_jq(path: &str) -> String {
    let path = path.trim();
    let step = |name: &str| format!("[{}]", serde_json::Value::from(name));
    match path {
        _ if path.is_empty() || path.starts_with(['.', '$', '(']) => path.to_owned(),
        _ if is_program(path) => path.to_owned(),
        "type" | "subtype" | "dc" => format!(".{path} // ${path}"),
        // A path into a number or a string gives null, so that the event is not lost to an error.
        _ if path.contains('.') => {
            format!("[(.{})?][0]", String::from_iter(path.split('.').map(step)))
        }
        _ if path.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_') => {
            format!(".{path}")
        }
        _ => format!(".{}", step(path)),
    }
}

/// Splits `PATH,...` at the commas that are outside quotes and brackets.
pub fn split_paths(list: &str) -> Vec<String> {
    let (mut depth, mut is_quoted, mut is_escaped) = (0, false, false);
    let paths = list.split(|letter| {
        match letter {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth -= 1,
            _ => return letter == ',' && depth == 0,
        }
        false
    });
    paths.map(|path| path.trim().to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint(graph: Graph) -> String {
        graph.checked_substream_definition().unwrap_err().to_string()
    }

    #[test]
    fn a_usual_graph_runs_on_columns_and_reads_only_its_fields() {
        let graph = Graph {
            condition: Some(".status >= 500 # failures".into()),
            value: Some(".ms".into()),
            by: split_paths(r#"user.name, .["a,\"b"],dc"#),
            ..Graph::default()
        };
        let plan = graph.checked_substream_definition().unwrap().plan().unwrap();
        assert!(plan.compiled);
        assert_eq!(plan.fields.unwrap().len(), 5);
    }

    #[test]
    fn jq_is_not_taken_for_a_name_nor_a_name_for_jq() {
        let choice = "if .status>=500 then 1 else 0 end";
        for code in [choice, "1000 * .s", "-.n", "[.a]|length", r#""\(.a)""#] {
            assert_eq!(as_jq(code), code);
        }
        let headers = ["response time", "cs(User-Agent)", "size [kB]", "sc-status", "@timestamp"];
        for name in headers.into_iter().chain(["a|b", "1"]) {
            assert_eq!(as_jq(name), format!(".[{name:?}]"));
        }
        let graph = Graph { value: Some("ms / 1000".into()), ..Graph::default() };
        assert!(complaint(graph).contains("ms/0 is not defined"));
    }

    #[test]
    fn a_mistake_is_named_by_its_part() {
        let (graph, agg) = (Graph::default, Aggregate::P95);
        assert!(complaint(Graph { agg, ..graph() }).starts_with("p95 needs a value"));
        assert!(complaint(Graph { by: split_paths("a,"), ..graph() }).starts_with("`by` is empty"));
        assert!(assigns(".status = 200") && assigns(r#".a="b""#));
        assert!(!assigns(r#".a == "\" = " and .b >= 1 and .c != 2 # x = y"#));
        let condition = Some("true) | (1".into());
        assert!(complaint(Graph { condition, ..graph() }).starts_with("`where`: the jq program"));
    }
}
