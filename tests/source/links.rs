//! Every link of the manual leads to a file, and to a heading in it.

use std::fs;

use regex::Regex;

use crate::files;

/// As GitHub spells it.
fn anchor(heading: &str) -> String {
    let is_kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
    String::from_iter(heading.trim().to_lowercase().chars().filter(is_kept)).replace(' ', "-")
}

#[test]
fn no_link_is_broken() {
    let (link, mut broken) = (Regex::new(r"\]\(([^):#]*)#?([^):]*)\)").unwrap(), Vec::new());
    let roots = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "console/README.md", "docs"];
    for page in roots.iter().flat_map(|root| files(root.as_ref(), "md")) {
        let text = fs::read_to_string(&page).unwrap();
        for (whole, [path, wanted]) in link.captures_iter(&text).map(|it| it.extract()) {
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            let content = fs::read_to_string(&target).unwrap_or_default();
            let mut headings = content.lines().filter(|line| line.starts_with('#'));
            if !target.exists()
                || !wanted.is_empty()
                    && !headings.any(|it| anchor(it.trim_start_matches('#')) == wanted)
            {
                broken.push(format!("{}: {whole}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
