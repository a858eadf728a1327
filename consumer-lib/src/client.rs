//! The entry points: a [`Client`] connects to a cluster, and a [`Selection`] says what to read.

use std::ops::{Bound, Range, RangeBounds};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use epochring_blob::{EPOCH_END, TagFilter, bucket};
use epochring_runtime::clock::Instant;
use epochring_store::blocks::{Blocks, Stored};
use epochring_store::{DEFAULT_CLUSTER, Store};
use epochring_substreams::{Modules, Registry};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryFutureExt};
use tokio::sync::Mutex;

use crate::feed::Feed;
use crate::workers::Workers;
use crate::{
    Batch, Consumer, Cursor, Epoch, Error, Follower, Gap, Query, WorkerSettings, fetch, manifests,
    named, poll, results,
};

/// A connection to a cluster. Clones share their sockets and workers.
#[derive(Clone)]
pub struct Client {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) blocks: Arc<Blocks>,
    /// With the time at which it was last asked for.
    pub(crate) registry: Arc<Mutex<(Registry, Option<Instant>)>>,
    pub(crate) feed: Option<Arc<Feed>>,
    pub(crate) modules: Arc<Modules>,
    pub(crate) workers: Arc<Workers>,
}

impl Client {
    /// A client of the nodes at `URL[,URL...]`, of `s3://bucket/prefix` with the keys in the
    /// `AWS_*` variables, or of `riak://host:port`. Nothing is contacted until the first read.
    ///
    /// It authenticates to nodes with the token in `EPOCHRING_TOKEN`, or in the file `EPOCHRING_TOKEN_FILE`. The
    /// file `EPOCHRING_TLS_CA` holds their certificates' authority, if that is a private one.
    pub fn new(cluster: &str) -> Result<Self, Error> {
        epochring_store::open(cluster).map(Self::with_store).map_err(Error::from_store)
    }

    /// A client of the nodes at `URL[,URL...]` that reads none of those variables.
    pub fn with_credentials(cluster: &str, credentials: &Credentials) -> Result<Self, Error> {
        let store = epochring_store::open_as(cluster, &credentials.0);
        store.map(Self::with_store).map_err(Error::from_store)
    }

    /// A client of a store that is already open, such as the in-memory one of `epochring-store`.
    pub fn with_store(store: Arc<dyn Store>) -> Self {
        Self {
            modules: Arc::new(Modules::new(store.clone())),
            blocks: Blocks::new(store.clone()),
            store,
            feed: None,
            registry: Arc::default(),
            workers: Arc::new(Workers::new(WorkerSettings::default())),
        }
    }

    /// A client of `EPOCHRING_CLUSTER`, or else of what a plain `epochring up` starts.
    pub fn from_env() -> Result<Self, Error> {
        let cluster = std::env::var_os("EPOCHRING_CLUSTER").unwrap_or(DEFAULT_CLUSTER.into());
        Self::new(&cluster.to_string_lossy())
    }

    /// Sets how missing results are computed.
    #[must_use]
    pub fn workers(self, settings: WorkerSettings) -> Self {
        Self { workers: Arc::new(Workers::new(settings)), ..self }
    }

    /// Makes followers of this client that are at the same position read each commit record once
    /// between them. It is for epochring's own processes.
    #[doc(hidden)]
    #[must_use]
    pub fn sharing_commits(self) -> Self {
        Self { feed: Some(Arc::default()), ..self }
    }

    /// The store as this client reads it. It is for epochring's own processes.
    #[doc(hidden)]
    pub fn blocks(&self) -> &Arc<Blocks> {
        &self.blocks
    }

    /// Selects the events themselves.
    pub fn events(&self) -> Selection {
        let (filter, query, fallback) = Default::default();
        Selection {
            client: self.clone(),
            substream: None,
            filter,
            query,
            fallback,
            is_keys_only: false,
        }
    }

    /// Selects the results of a substream.
    pub fn substream(&self, name: &str) -> Selection {
        Selection { substream: Some(name.to_owned()), ..self.events() }
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

/// A token and the certificate authorities to trust, for [`Client::with_credentials`]. The default
/// has no token, and trusts the system's authorities.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Credentials(epochring_protocol::credentials::Credentials);

impl Credentials {
    /// Authenticates with this token, which needs the role `read`.
    pub fn token(mut self, token: &str) -> Result<Self, Error> {
        self.0.set_token(token.trim()).map_err(|error| Error::Other(error.to_string()))?;
        Ok(self)
    }

    /// Trusts the certificate authorities in this PEM text, and no others.
    pub fn authority(mut self, pem: &[u8]) -> Result<Self, Error> {
        let unusable = |error| Error::Other(format!("the authority cannot be used: {error}"));
        self.0.set_authority(pem).map_err(unusable)?;
        Ok(self)
    }
}

/// What to do about a result that was shed, or is still missing 2 s after its commit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fallback {
    /// Fetch the chunk and run the substream here.
    #[default]
    Compute,
    /// Give the companions a minute instead of 2 s, and then report a gap.
    Wait,
    /// Report a gap.
    Report,
}

/// What to read. Each filter may be given several times, to accept any of the values.
#[derive(Debug, Clone)]
#[must_use]
pub struct Selection {
    pub(crate) client: Client,
    pub(crate) substream: Option<String>,
    pub(crate) filter: TagFilter,
    pub(crate) query: Query,
    pub(crate) fallback: Fallback,
    pub(crate) is_keys_only: bool,
}

impl Selection {
    /// Keeps events of this DC.
    pub fn dc(mut self, dc: &str) -> Self {
        self.filter.dcs.push(dc.to_owned());
        self
    }

    /// Keeps events of this type.
    pub fn event_type(mut self, event_type: &str) -> Self {
        self.filter.types.push(event_type.to_owned());
        self
    }

    /// Keeps events of this subtype.
    pub fn subtype(mut self, subtype: &str) -> Self {
        self.filter.subtypes.push(subtype.to_owned());
        self
    }

    /// Keeps the events or results that match a search query, in place of any query before.
    /// [`search`](Self::search) has the nodes find them. Other reads fetch all, and drop the rest.
    pub fn matching(self, query: Query) -> Self {
        Self { query, ..self }
    }

    /// Sets what is done about a missing result.
    pub fn fallback(self, fallback: Fallback) -> Self {
        Self { fallback, ..self }
    }

    /// Lists the chunks that the filters select, and fetches neither events nor results. Each batch
    /// has its key and its tags, but no items. Use it to hand chunks to workers, or to count them.
    pub fn keys_only(self) -> Self {
        Self { is_keys_only: true, substream: None, ..self }
    }

    /// Reads what one epoch holds now, and says whether that is complete.
    pub async fn poll(&self, epoch: u64) -> Result<Epoch, Error> {
        self.poll_within(epoch, Duration::ZERO).await
    }

    /// Waits up to `timeout` for an epoch to be complete, and then reads what it holds.
    pub async fn poll_within(&self, epoch: u64, timeout: Duration) -> Result<Epoch, Error> {
        let (polled, batches) = self.poll_streaming(epoch, timeout).await?;
        Ok(Epoch { batches: batches.read_all().await?, ..polled })
    }

    /// Like [`poll_within`](Self::poll_within), but streams the batches, so that a large epoch need
    /// not fit in memory. [`Epoch::batches`] is then empty.
    pub async fn poll_streaming(
        &self,
        epoch: u64,
        timeout: Duration,
    ) -> Result<(Epoch, Batches), Error> {
        results::check_exists(self).await?;
        let blocks = self.client.blocks.clone();
        let mut polled =
            poll::await_commits(&blocks, epoch, timeout).await.map_err(Error::from_store)?;
        let listed =
            manifests::chunks_in(blocks, epoch..epoch.saturating_add(1), self.filter.clone());
        let batches = fetch::batches(self.clone(), listed).preceded_by(&mut polled.batches);
        Ok((polled, batches))
    }

    /// Reads the epochs of a range, in order. `..` reads all that is stored.
    pub fn range(&self, epochs: impl RangeBounds<u64>) -> Batches {
        let listed = manifests::chunks_in(
            self.client.blocks.clone(),
            epochs_of(epochs),
            self.filter.clone(),
        );
        let selection = self.clone();
        let checked = fetch::in_task(async move {
            results::check_exists(&selection).await?;
            Ok(fetch::batches(selection, listed))
        });
        Batches(checked.try_flatten_stream().boxed())
    }

    /// Where the chunks of a range are stored, a page at a time and with gaps among them. It is for
    /// epochring's own processes.
    #[doc(hidden)]
    pub fn stored(&self, epochs: Range<u64>) -> BoxStream<'static, Vec<Result<Stored, Error>>> {
        let selection = self.clone();
        let pages = manifests::chunks_in(self.client.blocks.clone(), epochs, self.filter.clone());
        pages
            .map(move |page| {
                page.map_or_else(|error| vec![Err(error)], |it| it.selected(&selection))
            })
            .boxed()
    }

    /// Follows what the relocators commit from a cursor on, late events included.
    pub fn follow(&self, cursor: Cursor) -> Follower {
        Follower::new(self.clone(), cursor, None)
    }

    /// Follows from the cursor that the cluster keeps under `name`. If there is none, it is
    /// created at `start`.
    pub async fn consume(&self, name: &str, start: Cursor) -> Result<Consumer, Error> {
        named::check_name(name)?;
        Consumer::open(self.clone(), name, start, None).await
    }

    /// Like [`consume`](Self::consume), but as a member of a consumer group. All who join under one
    /// name split the stream by chunk, and take over the shares of a member that dies.
    pub async fn join(&self, name: &str, start: Cursor) -> Result<Consumer, Error> {
        named::check_name(name)?;
        self.join_with_label(name, "", start).await
    }

    /// Like [`join`](Self::join), but publishes a label for this member, such as its address, which
    /// anyone can read with [`Client::group_labels`].
    ///
    /// Here the name may also start with `@`, for a group that is part of the infrastructure. Such a
    /// group is left out of [`Client::cursors`], and joining it takes the role `admin`.
    pub async fn join_with_label(
        &self,
        name: &str,
        label: &str,
        start: Cursor,
    ) -> Result<Consumer, Error> {
        named::check_group_name(name)?;
        Consumer::open(self.clone(), name, start, Some(label)).await
    }

    /// The bucket of what it reads.
    pub(crate) fn bucket(&self) -> String {
        self.substream.as_deref().map_or(bucket::EVENTS.into(), bucket::substream)
    }

    /// Describes what it reads. Cursors store this text and compare it, so it must not change.
    pub(crate) fn describe(&self) -> String {
        let whole = if self.is_keys_only { "chunk keys" } else { "events" };
        let source = self.substream.as_ref().map_or(whole.into(), |it| format!("substream {it}"));
        let filter = (self.filter != TagFilter::default()).then(|| self.filter.to_string());
        let query = (!self.query.matches_everything()).then(|| format!("matching {}", self.query));
        Vec::from_iter([source].into_iter().chain(filter).chain(query)).join(", ")
    }
}

pub(crate) fn epochs_of(epochs: impl RangeBounds<u64>) -> Range<u64> {
    let start = match epochs.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match epochs.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => EPOCH_END,
    };
    start..end.min(EPOCH_END)
}

/// The batches of a range, fetched a little ahead of the caller.
#[must_use]
pub struct Batches(pub(crate) BoxStream<'static, Result<Batch, Error>>);

impl Batches {
    /// The next batch. After an [`Error::Gap`] the range goes on; any other error ends it.
    pub async fn next(&mut self) -> Option<Result<Batch, Error>> {
        StreamExt::next(self).await
    }

    /// Puts gaps that are already known first, so that a reader that stops early has seen them.
    pub(crate) fn preceded_by(self, gaps: &mut Vec<Result<Batch, Gap>>) -> Self {
        let gaps = std::mem::take(gaps).into_iter().map(|gap| Ok(gap?));
        Self(futures_util::stream::iter(gaps).chain(self.0).boxed())
    }

    /// All batches and gaps, or the error that ended them.
    pub(crate) async fn read_all(mut self) -> Result<Vec<Result<Batch, Gap>>, Error> {
        let mut batches = Vec::new();
        while let Some(batch) = self.next().await {
            batches.push(match batch {
                Ok(batch) => Ok(batch),
                Err(Error::Gap(gap)) => Err(gap),
                Err(error) => return Err(error),
            });
        }
        Ok(batches)
    }
}

impl Stream for Batches {
    type Item = Result<Batch, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.0.poll_next_unpin(context));
        if !matches!(next, Some(Ok(_) | Err(Error::Gap(_)))) {
            self.0 = futures_util::stream::empty().boxed();
        }
        Poll::Ready(next)
    }
}

impl std::fmt::Debug for Batches {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batches").finish_non_exhaustive()
    }
}
