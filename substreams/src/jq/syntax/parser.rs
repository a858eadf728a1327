//! jq's grammar, by recursive descent. Where jq 1.6 and 1.8 differ, this is 1.8's.

use std::mem;

use super::scanner::{Parsed, Scanner};
use super::{Assignment, Definition, Fold, Key, Operator, Pattern, Piece, Step, Term};
use crate::jq::value::operators::{Cmp, Math};
use crate::jq::value::read;

/// Each comes before those that it starts with.
const OPERATORS: [(&str, Operator); 22] = [
    ("//=", Operator::Assign(Assignment::Alternative)),
    ("+=", Operator::Assign(Assignment::Math(Math::Add))),
    ("-=", Operator::Assign(Assignment::Math(Math::Sub))),
    ("*=", Operator::Assign(Assignment::Math(Math::Mul))),
    ("/=", Operator::Assign(Assignment::Math(Math::Div))),
    ("%=", Operator::Assign(Assignment::Math(Math::Rem))),
    ("|=", Operator::Update),
    ("//", Operator::Alternative),
    ("==", Operator::Compare(Cmp::Eq)),
    ("!=", Operator::Compare(Cmp::Ne)),
    ("<=", Operator::Compare(Cmp::Le)),
    (">=", Operator::Compare(Cmp::Ge)),
    ("<", Operator::Compare(Cmp::Lt)),
    (">", Operator::Compare(Cmp::Gt)),
    ("=", Operator::Assign(Assignment::Plain)),
    ("+", Operator::Math(Math::Add)),
    ("-", Operator::Math(Math::Sub)),
    ("*", Operator::Math(Math::Mul)),
    ("/", Operator::Math(Math::Div)),
    ("%", Operator::Math(Math::Rem)),
    ("or", Operator::Or),
    ("and", Operator::And),
];

/// A higher one binds tighter.
fn precedence(operator: Operator) -> u8 {
    match operator {
        Operator::Pipe | Operator::Comma | Operator::Alternative => 0,
        Operator::Update | Operator::Assign(_) => 1,
        Operator::Or => 2,
        Operator::And => 3,
        Operator::Compare(_) => 4,
        Operator::Math(Math::Add | Math::Sub) => 5,
        Operator::Math(_) => 6,
    }
}

pub(in crate::jq) fn parse(code: &str) -> Parsed<'_, Term<'_>> {
    let mut parser = Parser::new(code);
    if ["import", "include", "module"].iter().any(|word| parser.code.is_at(word)) {
        return Err(parser.code.mistake("a substream cannot import anything"));
    }
    let program = parser.pipe()?;
    match parser.code.rest {
        "" => Ok(program),
        _ => Err(parser.code.expected("an operator, or the end of the program")),
    }
}

pub(in crate::jq) fn parse_definitions(code: &str) -> Parsed<'_, Vec<Definition<'_>>> {
    let (mut parser, mut definitions) = (Parser::new(code), Vec::new());
    while !parser.code.rest.is_empty() {
        parser.code.expect("def")?;
        definitions.push(parser.definition()?);
    }
    Ok(definitions)
}

struct Parser<'s> {
    code: Scanner<'s>,
    /// In an object's value, a comma starts the next field.
    is_in_field: bool,
}

impl<'s> Parser<'s> {
    fn new(code: &'s str) -> Self {
        Self { code: Scanner::new(code), is_in_field: false }
    }

    fn pipe(&mut self) -> Parsed<'s, Term<'s>> {
        let mut left = self.binding()?;
        while !self.is_in_field && self.code.eat(",") {
            left = Term::Binary(left.into(), Operator::Comma, self.binding()?.into());
        }
        Ok(match self.code.eat("|") {
            true => Term::Binary(left.into(), Operator::Pipe, self.pipe()?.into()),
            false => left,
        })
    }

    /// A pipe between two tokens, or in an object's field.
    fn inner(&mut self, is_in_field: bool) -> Parsed<'s, Term<'s>> {
        let outer = mem::replace(&mut self.is_in_field, is_in_field);
        let term = self.pipe();
        self.is_in_field = outer;
        term
    }

    fn until(&mut self, end: &str) -> Parsed<'s, Term<'s>> {
        let term = self.inner(false)?;
        self.code.expect(end).map(|()| term)
    }

    /// One or more, with `separator` between them and `end` after them.
    fn list<T>(
        &mut self,
        (separator, end): (&str, &str),
        mut item: impl FnMut(&mut Self) -> Parsed<'s, T>,
    ) -> Parsed<'s, Vec<T>> {
        let mut items = vec![item(self)?];
        // Only an object may end in a comma.
        while self.code.eat(separator) && !(end == "}" && self.code.is_at(end)) {
            items.push(item(self)?);
        }
        self.code.expect(end).map(|()| items)
    }

    /// An operation, or what gives a name to the whole pipe after it.
    fn binding(&mut self) -> Parsed<'s, Term<'s>> {
        if self.code.eat("def") {
            return Ok(Term::Define(self.definition()?.into(), self.pipe()?.into()));
        }
        if self.code.eat("label") {
            let name = self.code.variable()?;
            self.code.expect("|")?;
            return Ok(Term::Label(name, self.pipe()?.into()));
        }
        let source = self.operation(0)?;
        if !self.code.eat("as") {
            return Ok(source);
        }
        let pattern = self.pattern()?;
        self.code.expect("|")?;
        Ok(Term::Bind(source.into(), pattern, self.pipe()?.into()))
    }

    fn operation(&mut self, lowest: u8) -> Parsed<'s, Term<'s>> {
        let (mut left, mut unchainable) = (self.term()?, None);
        while let Some(&(token, operator)) = OPERATORS.iter().find(|it| self.code.is_at(it.0))
            && precedence(operator) >= lowest
        {
            let level = precedence(operator);
            if unchainable == Some(level) {
                let message = format!("`{token}` cannot be chained: use brackets");
                return Err(self.code.mistake(message));
            }
            unchainable =
                matches!(operator, Operator::Compare(_) | Operator::Update | Operator::Assign(_))
                    .then_some(level);
            self.code.take(token.len());
            let right = self.operation(level + u8::from(operator != Operator::Alternative))?;
            left = Term::Binary(left.into(), operator, right.into());
        }
        Ok(left)
    }

    /// A value, and the steps and question marks after it.
    fn term(&mut self) -> Parsed<'s, Term<'s>> {
        let mut term = match self.is_at_step() && !self.code.is_at("[") {
            true => Term::Identity,
            false => self.primary()?,
        };
        loop {
            if self.is_at_step() {
                term = Term::Step(term.into(), self.step()?, self.code.eat("?"));
            } else if self.code.eat("?") {
                term = Term::Try(term.into(), None);
            } else {
                return Ok(term);
            }
        }
    }

    fn is_at_step(&self) -> bool {
        let mut ahead = self.code;
        ahead.is_at("[")
            || ahead.name(".").is_some()
            || (ahead.eat(".") && ahead.rest.starts_with(['[', '"', '@']))
    }

    fn step(&mut self) -> Parsed<'s, Step<'s>> {
        if let Some(field) = self.code.name(".") {
            return Ok(Step::Index(Term::text(&field[1..]).into()));
        }
        self.code.eat(".");
        if !self.code.eat("[") {
            let format = self.code.name("@");
            return Ok(Step::Index(self.text(format)?.into()));
        }
        if self.code.eat("]") {
            return Ok(Step::Each);
        }
        if self.code.eat(":") {
            return Ok(Step::Slice(None, Some(self.until("]")?.into())));
        }
        let first = self.inner(false)?.into();
        if !self.code.eat(":") {
            return self.code.expect("]").map(|()| Step::Index(first));
        }
        let until = if self.code.eat("]") { None } else { Some(self.until("]")?.into()) };
        Ok(Step::Slice(Some(first), until))
    }

    fn primary(&mut self) -> Parsed<'s, Term<'s>> {
        if let Some(digits) = self.code.number() {
            return Ok(Term::Number(digits));
        }
        let format = self.code.name("@");
        Ok(match format {
            _ if self.code.is_at("\"") => self.text(format)?,
            Some(format) => Term::Call(format, Vec::new()),
            _ if self.code.eat("..") => Term::Call("..", Vec::new()),
            _ if self.code.eat(".") => Term::Identity,
            _ if self.code.is_at("$") => Term::Variable(self.code.variable()?),
            _ if self.code.eat("-") => Term::Negate(self.term()?.into()),
            _ if self.code.eat("(") => self.until(")")?,
            _ if self.code.eat("[") => Term::Array(Box::new(match self.code.eat("]") {
                true => Term::Call("empty", Vec::new()),
                false => self.until("]")?,
            })),
            _ if self.code.eat("{") => Term::Object(match self.code.eat("}") {
                true => Vec::new(),
                false => self.list((",", "}"), Self::field)?,
            }),
            _ => self.worded()?,
        })
    }

    /// What starts with a keyword, or with a function's name.
    fn worded(&mut self) -> Parsed<'s, Term<'s>> {
        let before = self.code;
        Ok(match self.code.name("") {
            None | Some("then" | "elif" | "else" | "end" | "as" | "and" | "or" | "catch") => {
                return Err(before.expected("a value or a filter"));
            }
            Some("if") => self.branches()?,
            Some("try") => {
                let body = self.term()?.into();
                let catch = if self.code.eat("catch") { Some(self.term()?.into()) } else { None };
                Term::Try(body, catch)
            }
            Some(word @ ("reduce" | "foreach")) => Term::Fold(self.fold(word == "foreach")?.into()),
            Some("break") => Term::Break(self.code.variable()?),
            Some(word @ ("def" | "label")) => {
                return Err(before.mistake(format!("`{word}` needs brackets around it here")));
            }
            Some(name) if self.code.eat("(") => {
                Term::Call(name, self.list((";", ")"), |parser| parser.inner(false))?)
            }
            Some(name) => Term::Call(name, Vec::new()),
        })
    }

    fn branches(&mut self) -> Parsed<'s, Term<'s>> {
        let (condition, then) = (self.until("then")?, self.inner(false)?);
        let otherwise = match () {
            () if self.code.eat("elif") => self.branches()?,
            () if self.code.eat("else") => self.until("end")?,
            () => self.code.expect("end").map(|()| Term::Identity)?,
        };
        Ok(Term::If([condition, then, otherwise].into()))
    }

    fn fold(&mut self, is_foreach: bool) -> Parsed<'s, Fold<'s>> {
        let source = self.operation(0)?;
        self.code.expect("as")?;
        let pattern = self.pattern()?;
        self.code.expect("(")?;
        let (start, update) = (self.until(";")?, self.inner(false)?);
        let extract = match is_foreach && self.code.eat(";") {
            true => Some(self.until(")")?),
            false => self.code.expect(")").map(|()| is_foreach.then_some(Term::Identity))?,
        };
        Ok(Fold { source, pattern, start, update, extract })
    }

    fn definition(&mut self) -> Parsed<'s, Definition<'s>> {
        let word = |parser: &mut Self, prefix| {
            let name = parser.code.name(prefix).or_else(|| parser.code.name(""));
            name.ok_or_else(|| parser.code.expected("a name"))
        };
        let name = word(self, "@")?;
        let parameters = match self.code.eat("(") {
            true => self.list((";", ")"), |parser| word(parser, "$"))?,
            false => Vec::new(),
        };
        self.code.expect(":")?;
        Ok(Definition { name, parameters, body: self.until(";")? })
    }

    fn field(&mut self) -> Parsed<'s, (Term<'s>, Option<Term<'s>>)> {
        if let Some(name) = self.code.name("$") {
            return Ok(match self.code.eat(":") {
                true => (Term::Variable(name), Some(self.inner(true)?)),
                false => (Term::text(&name[1..]), Some(Term::Variable(name))),
            });
        }
        let (is_computed, key) = (self.code.is_at("("), self.key()?);
        if !is_computed && !self.code.is_at(":") {
            return Ok((key, None));
        }
        self.code.expect(":")?;
        Ok((key, Some(self.inner(true)?)))
    }

    fn key(&mut self) -> Parsed<'s, Term<'s>> {
        match self.code.name("") {
            Some(name) => Ok(Term::text(name)),
            None if self.code.eat("(") => self.until(")"),
            None if self.code.rest.starts_with(['"', '@']) => {
                let format = self.code.name("@");
                self.text(format)
            }
            None => Err(self.code.expected("a key")),
        }
    }

    fn pattern(&mut self) -> Parsed<'s, Pattern<'s>> {
        let pattern = if self.code.eat("[") {
            let items = self.list((",", "]"), Self::pattern)?.into_iter().enumerate();
            // jq binds the last item first.
            Pattern::Parts(items.rev().map(|(at, item)| (Key::Index(at), item)).collect())
        } else if self.code.eat("{") {
            let fields = self.list((",", "}"), Self::field_patterns)?;
            Pattern::Parts(fields.into_iter().flatten().collect())
        } else {
            Pattern::Variable(self.code.variable()?)
        };
        if self.code.is_at("?//") {
            return Err(self
                .code
                .mistake("`?//` is not supported: tell the shapes apart with `if`"));
        }
        Ok(pattern)
    }

    /// `$name: PATTERN` binds one field twice.
    fn field_patterns(&mut self) -> Parsed<'s, Vec<(Key<'s>, Pattern<'s>)>> {
        let Some(name) = self.code.name("$") else {
            let key = Key::Term(self.key()?);
            self.code.expect(":")?;
            return Ok(vec![(key, self.pattern()?)]);
        };
        let parts = if self.code.eat(":") { Some(self.pattern()?) } else { None };
        let patterns = [Pattern::Variable(name)].into_iter().chain(parts);
        Ok(patterns.map(|pattern| (Key::Term(Term::text(&name[1..])), pattern)).collect())
    }

    fn text(&mut self, format: Option<&'s str>) -> Parsed<'s, Term<'s>> {
        let (mut pieces, mut text, opening) = (Vec::new(), String::new(), self.code);
        self.code.rest =
            opening.rest.strip_prefix('"').ok_or_else(|| opening.expected("a string"))?;
        loop {
            let unclosed = || opening.expected("a `\"` that ends this string");
            let (plain, rest) =
                self.code.rest.split_at(self.code.rest.find(['"', '\\']).ok_or_else(unclosed)?);
            text.push_str(plain);
            self.code.rest = rest;
            if self.code.eat("\"") {
                pieces.push(Piece::Text(text));
                return Ok(Term::Text(format, pieces));
            }
            if self.code.eat("\\(") {
                pieces.extend([Piece::Text(mem::take(&mut text)), Piece::Term(self.inner(false)?)]);
                let unclosed = || self.code.expected("`)`");
                self.code.rest = self.code.rest.strip_prefix(')').ok_or_else(unclosed)?;
            } else {
                let mut escaped = &rest[1..];
                let wrong =
                    |_| self.code.expected(r"an escape such as \n; a regular expression needs \\");
                text.push(read::escape(&mut escaped).map_err(wrong)?);
                self.code.rest = escaped;
            }
        }
    }
}
