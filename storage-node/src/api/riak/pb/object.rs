//! The requests for one key.

use bytes::Bytes;
use epochring_service::access::Caller;

use super::messages::{Content, Delete, Get, Got, Pair, Put, Stored};
use super::props::count_of;
use super::{Fault, bucket, name, within};
use crate::api::Api;
use crate::api::access::{self, Action};
use crate::api::riak::RiakError;
use crate::api::riak::meta::{self, ENCODING, INDEX_PREFIX, INDEX_SEPARATOR, META_PREFIX, Meta};
use crate::api::riak::object::{Object, generated_key, vclock, vtag};
use crate::api::riak::quorum::Quorums;
use crate::coordinator::Quorum;
use crate::record::{Body, Stamp};

/// A quorum's name, and its number if the request has one.
type Given = (&'static str, Option<u32>);

fn quorums(api: &Api, bucket: &str, given: &[Given]) -> Result<Quorums, Fault> {
    let given = given.iter().filter_map(|&(name, number)| Some((name, count_of(number?)?)));
    Ok(Quorums::new(&api.membership, bucket, given.collect())?)
}

fn clock_of(stamp: &Stamp) -> Bytes {
    Bytes::copy_from_slice(&vclock(stamp))
}

pub(super) async fn get(api: &Api, caller: &Caller, asked: Get) -> Result<Got, Fault> {
    let (bucket, key) = (bucket(&asked.bucket, &asked.bucket_type)?, name("Key", &asked.key)?);
    access::check(caller, Action::Read, bucket, key)?;
    let object = Object::new(api, bucket, key);
    let given = [("r", asked.r), ("pr", asked.pr), ("node_confirms", asked.node_confirms)];
    let quorum = quorums(api, bucket, &given)?.read(asked.notfound_ok())?;
    Ok(match within(asked.timeout, object.fetch(quorum)).await? {
        Ok((stamp, _)) if asked.if_modified == Some(clock_of(&stamp)) => {
            // Basho's client for Node.js fails on an answer with no vclock.
            Got { unchanged: Some(true), vclock: Some(clock_of(&stamp)), ..Got::default() }
        }
        Ok((stamp, body)) => Got {
            content: vec![content_of(&stamp, body, asked.head())],
            vclock: Some(clock_of(&stamp)),
            unchanged: None,
        },
        Err(tombstone) => {
            let vclock = tombstone.as_ref().filter(|_| asked.deletedvclock()).map(clock_of);
            Got { vclock, ..Got::default() }
        }
    })
}

pub(super) async fn put(api: &Api, caller: &Caller, asked: Put) -> Result<Stored, Fault> {
    let key = asked.key.clone().unwrap_or_else(|| generated_key().into());
    let bucket = bucket(&asked.bucket, &asked.bucket_type)?;
    let object = Object::new(api, bucket, name("Key", &key)?);
    access::check(caller, Action::Write, bucket, object.key)?;
    let Put { w, dw, pw, node_confirms, .. } = asked;
    let given = [("w", w), ("dw", dw), ("pw", pw), ("node_confirms", node_confirms)];
    let content = asked.content.as_ref().ok_or(Fault::Message("a put needs content".into()))?;
    let (quorum, body) = (quorums(api, bucket, &given)?.write()?, body_of(content)?);
    let mut stored = Stored { key: asked.key.is_none().then(|| key.clone()), ..Stored::default() };
    let write = async {
        let key_lock = match asked.if_none_match() || asked.if_not_modified() {
            true => Some(object.lock_and_read(Quorum::default()).await?),
            false => None,
        };
        let conflict = match key_lock.as_ref().and_then(|it| it.found.live_stamp()) {
            Some(_) if asked.if_none_match() => Some("match_found"),
            Some(current) => (asked.vclock != Some(clock_of(&current))).then_some("modified"),
            None => asked.if_not_modified().then_some("notfound"),
        };
        if let Some(word) = conflict {
            return Err(RiakError::Bad(word.into()));
        }
        let stamp = object.write(Some(body.clone()), key_lock, quorum).await?;
        if (asked.return_body() || asked.return_head())
            && let Ok((stamp, body)) = object.as_written(stamp, body).await?
        {
            stored.content.push(content_of(&stamp, body, !asked.return_body()));
            stored.vclock = Some(clock_of(&stamp));
        }
        Ok(())
    };
    within(asked.timeout, write).await?;
    Ok(stored)
}

/// Unlike over HTTP, a key that is missing is no failure.
pub(super) async fn delete(api: &Api, caller: &Caller, asked: Delete) -> Result<(), Fault> {
    let (bucket, key) = (bucket(&asked.bucket, &asked.bucket_type)?, name("Key", &asked.key)?);
    access::check(caller, Action::Delete, bucket, key)?;
    let object = Object::new(api, bucket, key);
    let Delete { rw, r, w, pr, pw, dw, .. } = asked;
    let given = [("rw", rw), ("r", r), ("w", w), ("pr", pr), ("pw", pw), ("dw", dw)];
    let [read, write] = quorums(api, bucket, &given)?.delete()?;
    let delete = async {
        let key_lock = object.lock_and_read(read).await?;
        match key_lock.found.live_stamp() {
            Some(_) => object.write(None, Some(key_lock), write).await.map(drop),
            None => Ok(()),
        }
    };
    within(asked.timeout, delete).await
}

fn body_of(content: &Content) -> Result<Body, RiakError> {
    if !content.links.is_empty() {
        return Err(RiakError::Unsupported("links"));
    }
    let meta_name = |pair: &Pair| [META_PREFIX.as_bytes(), &pair.key].concat();
    let index_name =
        |pair: &Pair| [INDEX_PREFIX.as_bytes(), &pair.key.to_ascii_lowercase()].concat();
    let usermeta = content.usermeta.iter().map(|pair| (meta_name(pair), pair.value()));
    let indexes = content.indexes.iter().map(|pair| (index_name(pair), pair.value()));
    let encoding = content.content_encoding.as_deref().map(|value| (ENCODING.into(), value));
    let named = Vec::from_iter(encoding.into_iter().chain(usermeta).chain(indexes));
    let (media_type, charset) = (content.content_type.as_deref(), content.charset.as_deref());
    let headers = named.iter().map(|(name, value)| (&**name, *value)).collect();
    let meta = Meta { content_type: &meta::content_type(media_type, charset), headers };
    Ok(Body { meta: meta.encode()?, data: content.value.clone() })
}

fn content_of(stamp: &Stamp, body: Body, is_head: bool) -> Content {
    let (meta, own) = (Meta::decode(&body.meta), Bytes::copy_from_slice);
    let (media_type, charset) = meta.type_and_charset();
    let mut content = Content {
        value: if is_head { Bytes::new() } else { body.data.clone() },
        content_type: Some(own(media_type)),
        charset: charset.map(own),
        vtag: Some(vtag(stamp).into()),
        last_mod: stamp.written().as_secs().try_into().ok(),
        last_mod_usecs: Some(stamp.written().subsec_micros()),
        ..Content::default()
    };
    let pair = |key, value| Pair { key: own(key), value: Some(own(value)) };
    for (name, mut value) in meta.headers {
        if let Some(key) = name.strip_prefix(META_PREFIX.as_bytes()) {
            content.usermeta.push(pair(key, value));
        } else if let Some(key) = name.strip_prefix(INDEX_PREFIX.as_bytes()) {
            while let Some((first, rest)) = meta::split(value, INDEX_SEPARATOR.as_bytes()) {
                content.indexes.push(pair(key, first));
                value = rest;
            }
            content.indexes.push(pair(key, value));
        } else {
            content.content_encoding = Some(own(value));
        }
    }
    content
}
