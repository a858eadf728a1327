//! A bucket's properties, to and from the JSON that the ring keeps them as.

use bytes::Bytes;
use serde_json::{Value, json};

use super::messages::{GotProps, ModFun, OfBucket, Props, SetProps};
use super::{Fault, bucket};
use crate::api::Api;
use crate::api::riak::props;
use crate::api::riak::quorum::Count;

/// The numbers that stand for words.
const WORDS: [(u32, &str); 4] = [
    (u32::MAX - 1, "one"),
    (u32::MAX - 2, "quorum"),
    (u32::MAX - 3, "all"),
    (u32::MAX - 4, "default"),
];

fn to_json(number: u32) -> Value {
    WORDS.iter().find(|word| word.0 == number).map_or(number.into(), |word| word.1.into())
}

/// Nothing for `default`.
pub(super) fn count_of(number: u32) -> Option<Count> {
    Count::of_prop(&to_json(number))
}

impl Props {
    fn numbers(&mut self) -> [(&'static str, &mut Option<u32>); 11] {
        [
            ("n_val", &mut self.n_val),
            ("old_vclock", &mut self.old_vclock),
            ("young_vclock", &mut self.young_vclock),
            ("big_vclock", &mut self.big_vclock),
            ("small_vclock", &mut self.small_vclock),
            ("pr", &mut self.pr),
            ("r", &mut self.r),
            ("w", &mut self.w),
            ("pw", &mut self.pw),
            ("dw", &mut self.dw),
            ("rw", &mut self.rw),
        ]
    }

    fn flags(&mut self) -> [(&'static str, &mut Option<bool>); 6] {
        [
            ("allow_mult", &mut self.allow_mult),
            ("last_write_wins", &mut self.last_write_wins),
            ("basic_quorum", &mut self.basic_quorum),
            ("notfound_ok", &mut self.notfound_ok),
            ("consistent", &mut self.consistent),
            ("write_once", &mut self.write_once),
        ]
    }

    fn texts(&mut self) -> [(&'static str, &mut Option<Bytes>); 2] {
        [("backend", &mut self.backend), ("datatype", &mut self.datatype)]
    }

    fn functions(&mut self) -> [(&'static str, &mut Option<ModFun>); 2] {
        [("chash_keyfun", &mut self.chash_keyfun), ("linkfun", &mut self.linkfun)]
    }
}

pub(super) fn get(api: &Api, asked: OfBucket) -> Result<GotProps, Fault> {
    let shown = Value::from(props::of_bucket(api, bucket(&asked.bucket, &asked.bucket_type)?)?);
    let text = |value: &Value| Some(Bytes::from(value.as_str()?.to_owned()));
    let number = |value: &Value| match WORDS.iter().find(|word| value == word.1) {
        Some(word) => Some(word.0),
        None => value.as_u64()?.try_into().ok(),
    };
    let function =
        |it: &Value| Some(ModFun { module: text(&it["mod"])?, function: text(&it["fun"])? });
    let mut props =
        Props { has_precommit: Some(true), has_postcommit: Some(true), ..Props::default() };
    props.numbers().into_iter().for_each(|(name, field)| *field = number(&shown[name]));
    props.flags().into_iter().for_each(|(name, field)| *field = shown[name].as_bool());
    props.texts().into_iter().for_each(|(name, field)| *field = text(&shown[name]));
    props.functions().into_iter().for_each(|(name, field)| *field = function(&shown[name]));
    Ok(GotProps { props })
}

pub(super) async fn set(api: &Api, mut asked: SetProps) -> Result<(), Fault> {
    let (given, mut change) = (&mut asked.props, props::Props::new());
    let mut note =
        |name: &str, value: Option<Value>| change.extend(value.map(|it| (name.into(), it)));
    let text = |bytes: &Bytes| Value::from(String::from_utf8_lossy(bytes));
    let function = |it: &ModFun| json!({"mod": text(&it.module), "fun": text(&it.function)});
    let number = |number| Some(to_json(number)).filter(|it| it != "default");
    given.numbers().into_iter().for_each(|(name, it)| note(name, it.and_then(number)));
    given.flags().into_iter().for_each(|(name, it)| note(name, it.map(Value::from)));
    given.texts().into_iter().for_each(|(name, it)| note(name, it.as_ref().map(text)));
    given.functions().into_iter().for_each(|(name, it)| note(name, it.as_ref().map(function)));
    for (name, hooks) in [("precommit", &given.precommit), ("postcommit", &given.postcommit)] {
        note(name, hooks.first().map(text));
    }
    Ok(props::change(api, bucket(&asked.bucket, &asked.bucket_type)?, Some(change)).await?)
}

pub(super) async fn reset(api: &Api, asked: OfBucket) -> Result<(), Fault> {
    Ok(props::change(api, bucket(&asked.bucket, &asked.bucket_type)?, None).await?)
}
