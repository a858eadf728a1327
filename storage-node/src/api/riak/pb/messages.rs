//! The messages of Riak's protocol buffers API, with the fields that a node reads or sets.

use bytes::Bytes;
use prost::Message;

use crate::api::riak::object::PreflistItem;

/// The answer to any request that fails.
#[derive(Clone, PartialEq, Message)]
pub struct Failure {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub message: Bytes,
    #[prost(uint32, required, tag = "2")]
    pub code: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct ServerInfo {
    #[prost(bytes = "bytes", optional, tag = "1")]
    pub node: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub version: Option<Bytes>,
}

/// An item of metadata, or an entry of an index.
#[derive(Clone, PartialEq, Message)]
pub struct Pair {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
}

/// A value and what is stored with it. A link is only ever refused, so it is not decoded.
#[derive(Clone, PartialEq, Message)]
pub struct Content {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub value: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub content_type: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub charset: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub content_encoding: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "5")]
    pub vtag: Option<Bytes>,
    #[prost(bytes = "bytes", repeated, tag = "6")]
    pub links: Vec<Bytes>,
    #[prost(uint32, optional, tag = "7")]
    pub last_mod: Option<u32>,
    #[prost(uint32, optional, tag = "8")]
    pub last_mod_usecs: Option<u32>,
    #[prost(message, repeated, tag = "9")]
    pub usermeta: Vec<Pair>,
    #[prost(message, repeated, tag = "10")]
    pub indexes: Vec<Pair>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Get {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    pub key: Bytes,
    #[prost(uint32, optional, tag = "3")]
    pub r: Option<u32>,
    #[prost(uint32, optional, tag = "4")]
    pub pr: Option<u32>,
    #[prost(bool, optional, tag = "6")]
    pub notfound_ok: Option<bool>,
    #[prost(bytes = "bytes", optional, tag = "7")]
    pub if_modified: Option<Bytes>,
    #[prost(bool, optional, tag = "8")]
    pub head: Option<bool>,
    #[prost(bool, optional, tag = "9")]
    pub deletedvclock: Option<bool>,
    #[prost(uint32, optional, tag = "10")]
    pub timeout: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "13")]
    pub bucket_type: Option<Bytes>,
    #[prost(uint32, optional, tag = "14")]
    pub node_confirms: Option<u32>,
}

/// Every field is absent if the key is not found.
#[derive(Clone, PartialEq, Message)]
pub struct Got {
    #[prost(message, repeated, tag = "1")]
    pub content: Vec<Content>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub vclock: Option<Bytes>,
    #[prost(bool, optional, tag = "3")]
    pub unchanged: Option<bool>,
}

/// Writes a key, or one that the node makes up.
#[derive(Clone, PartialEq, Message)]
pub struct Put {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub key: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub vclock: Option<Bytes>,
    /// Required, which prost would not check.
    #[prost(message, optional, tag = "4")]
    pub content: Option<Content>,
    #[prost(uint32, optional, tag = "5")]
    pub w: Option<u32>,
    #[prost(uint32, optional, tag = "6")]
    pub dw: Option<u32>,
    #[prost(bool, optional, tag = "7")]
    pub return_body: Option<bool>,
    #[prost(uint32, optional, tag = "8")]
    pub pw: Option<u32>,
    #[prost(bool, optional, tag = "9")]
    pub if_not_modified: Option<bool>,
    #[prost(bool, optional, tag = "10")]
    pub if_none_match: Option<bool>,
    #[prost(bool, optional, tag = "11")]
    pub return_head: Option<bool>,
    #[prost(uint32, optional, tag = "12")]
    pub timeout: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "16")]
    pub bucket_type: Option<Bytes>,
    #[prost(uint32, optional, tag = "17")]
    pub node_confirms: Option<u32>,
}

/// It has the key only if the node generated that.
#[derive(Clone, PartialEq, Message)]
pub struct Stored {
    #[prost(message, repeated, tag = "1")]
    pub content: Vec<Content>,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub vclock: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub key: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Delete {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    pub key: Bytes,
    #[prost(uint32, optional, tag = "3")]
    pub rw: Option<u32>,
    #[prost(uint32, optional, tag = "5")]
    pub r: Option<u32>,
    #[prost(uint32, optional, tag = "6")]
    pub w: Option<u32>,
    #[prost(uint32, optional, tag = "7")]
    pub pr: Option<u32>,
    #[prost(uint32, optional, tag = "8")]
    pub pw: Option<u32>,
    #[prost(uint32, optional, tag = "9")]
    pub dw: Option<u32>,
    #[prost(uint32, optional, tag = "10")]
    pub timeout: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "13")]
    pub bucket_type: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ListBuckets {
    #[prost(uint32, optional, tag = "1")]
    pub timeout: Option<u32>,
    #[prost(bool, optional, tag = "2")]
    pub stream: Option<bool>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub bucket_type: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ListKeys {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(uint32, optional, tag = "2")]
    pub timeout: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub bucket_type: Option<Bytes>,
}

/// Some buckets, or some keys.
#[derive(Clone, PartialEq, Message)]
pub struct Names {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub names: Vec<Bytes>,
    #[prost(bool, optional, tag = "2")]
    pub done: Option<bool>,
}

/// Reads or resets a bucket's properties.
#[derive(Clone, PartialEq, Message)]
pub struct OfBucket {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub bucket_type: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct GotProps {
    #[prost(message, required, tag = "1")]
    pub props: Props,
}

/// Changes the properties that it sets.
#[derive(Clone, PartialEq, Message)]
pub struct SetProps {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(message, required, tag = "2")]
    pub props: Props,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub bucket_type: Option<Bytes>,
}

/// A hook is only ever refused, so it is not decoded.
#[derive(Clone, PartialEq, Message)]
pub struct Props {
    #[prost(uint32, optional, tag = "1")]
    pub n_val: Option<u32>,
    #[prost(bool, optional, tag = "2")]
    pub allow_mult: Option<bool>,
    #[prost(bool, optional, tag = "3")]
    pub last_write_wins: Option<bool>,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub precommit: Vec<Bytes>,
    #[prost(bool, optional, tag = "5")]
    pub has_precommit: Option<bool>,
    #[prost(bytes = "bytes", repeated, tag = "6")]
    pub postcommit: Vec<Bytes>,
    #[prost(bool, optional, tag = "7")]
    pub has_postcommit: Option<bool>,
    #[prost(message, optional, tag = "8")]
    pub chash_keyfun: Option<ModFun>,
    #[prost(message, optional, tag = "9")]
    pub linkfun: Option<ModFun>,
    #[prost(uint32, optional, tag = "10")]
    pub old_vclock: Option<u32>,
    #[prost(uint32, optional, tag = "11")]
    pub young_vclock: Option<u32>,
    #[prost(uint32, optional, tag = "12")]
    pub big_vclock: Option<u32>,
    #[prost(uint32, optional, tag = "13")]
    pub small_vclock: Option<u32>,
    #[prost(uint32, optional, tag = "14")]
    pub pr: Option<u32>,
    #[prost(uint32, optional, tag = "15")]
    pub r: Option<u32>,
    #[prost(uint32, optional, tag = "16")]
    pub w: Option<u32>,
    #[prost(uint32, optional, tag = "17")]
    pub pw: Option<u32>,
    #[prost(uint32, optional, tag = "18")]
    pub dw: Option<u32>,
    #[prost(uint32, optional, tag = "19")]
    pub rw: Option<u32>,
    #[prost(bool, optional, tag = "20")]
    pub basic_quorum: Option<bool>,
    #[prost(bool, optional, tag = "21")]
    pub notfound_ok: Option<bool>,
    #[prost(bytes = "bytes", optional, tag = "22")]
    pub backend: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "26")]
    pub datatype: Option<Bytes>,
    #[prost(bool, optional, tag = "27")]
    pub consistent: Option<bool>,
    #[prost(bool, optional, tag = "28")]
    pub write_once: Option<bool>,
}

/// An Erlang function.
#[derive(Clone, PartialEq, Message)]
pub struct ModFun {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub module: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    pub function: Bytes,
}

/// Queries an index, for one key if `qtype` is 0 and for a range if it is 1.
#[derive(Clone, PartialEq, Message)]
pub struct Index {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    pub index: Bytes,
    #[prost(uint32, required, tag = "3")]
    pub qtype: u32,
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub key: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "5")]
    pub range_min: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "6")]
    pub range_max: Option<Bytes>,
    #[prost(bool, optional, tag = "8")]
    pub stream: Option<bool>,
    #[prost(uint32, optional, tag = "9")]
    pub max_results: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "10")]
    pub continuation: Option<Bytes>,
    #[prost(uint32, optional, tag = "11")]
    pub timeout: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = "12")]
    pub bucket_type: Option<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "13")]
    pub term_regex: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Matches {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub keys: Vec<Bytes>,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub continuation: Option<Bytes>,
    #[prost(bool, optional, tag = "4")]
    pub done: Option<bool>,
}

/// Asks which nodes would take a write.
#[derive(Clone, PartialEq, Message)]
pub struct GetPreflist {
    #[prost(bytes = "bytes", required, tag = "1")]
    pub bucket: Bytes,
    #[prost(bytes = "bytes", required, tag = "2")]
    pub key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub bucket_type: Option<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Preflist {
    #[prost(message, repeated, tag = "1")]
    pub items: Vec<PreflistItem>,
}

/// It has no `Debug`, which would show the token.
#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct SignIn {
    #[prost(bytes = "bytes", required, tag = "2")]
    pub password: Bytes,
}
