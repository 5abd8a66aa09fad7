//! The threads that one plugin's hooks run on, so that a hook which blocks or panics holds up no
//! other work.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::{Plugin, Result};

/// It covers both a hook's wait in the queue and its run.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_QUEUED_HOOKS: usize = 10_000;
const ACCOUNT_SHARDS: u64 = 256;
const STACK_BYTES: usize = 16 << 20;

/// When a thread began the hook that it is running, if it is running one.
type BusySince = Arc<Mutex<Option<Instant>>>;
type HookJob = Box<dyn FnOnce(&dyn Plugin) + Send>;

pub struct PluginThreads {
    pub plugin: Arc<dyn Plugin>,
    jobs: mpsc::Sender<HookJob>,
    busy_since: Vec<BusySince>,
    /// A caller's hooks queue in one of these first, so that slow ones mostly delay their own
    /// caller.
    shards: Vec<Semaphore>,
}

impl PluginThreads {
    pub fn start(plugin: Arc<dyn Plugin>, threads: usize) -> std::io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<HookJob>(MAX_QUEUED_HOOKS);
        let queue = Arc::new(Mutex::new(queue));
        let busy_since: Vec<BusySince> = (0..threads).map(|_| Arc::default()).collect();
        for busy_since in &busy_since {
            let plugin = plugin.clone();
            let queue = queue.clone();
            let busy_since = busy_since.clone();
            let builder = std::thread::Builder::new().name("plugin".into()).stack_size(STACK_BYTES);
            builder.spawn(move || run_jobs(&*plugin, &queue, &busy_since))?;
        }
        let shards = (0..ACCOUNT_SHARDS).map(|_| Semaphore::new(2 * threads)).collect();
        Ok(Self { plugin, jobs, busy_since, shards })
    }

    pub async fn run<T: Send + 'static>(
        &self,
        account: Option<&str>,
        hook: impl FnOnce(&dyn Plugin) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_stuck = |since: &BusySince| since.lock().is_some_and(|at| at.elapsed() >= TIMEOUT);
        if self.busy_since.iter().all(is_stuck) {
            return Err("its threads are stuck in earlier hooks".into());
        }
        let (sender, outcome) = oneshot::channel();
        let job = move |plugin: &dyn Plugin| {
            // A hook whose caller has given up is not run.
            if !sender.is_closed() {
                let _ = sender.send(hook(plugin));
            }
        };
        let shard = BuildHasherDefault::<DefaultHasher>::new().hash_one(account) % ACCOUNT_SHARDS;
        let running = async {
            let _permit = self.shards[shard as usize].acquire().await?;
            self.jobs.try_send(Box::new(job)).map_err(|_| "too many hooks are waiting")?;
            outcome.await.map_err(|_| "it panicked")?
        };
        timeout(TIMEOUT, running).await.map_err(|_| "it took too long")?
    }
}

fn run_jobs(plugin: &dyn Plugin, queue: &Mutex<mpsc::Receiver<HookJob>>, busy_since: &BusySince) {
    loop {
        // The lock is released before the job runs, so that another thread can take the next one.
        let next = queue.lock().blocking_recv();
        let Some(job) = next else { return };
        *busy_since.lock() = Some(Instant::now());
        // The caller learns of a panic when its channel closes.
        let _ = catch_unwind(AssertUnwindSafe(|| job(plugin)));
        *busy_since.lock() = None;
    }
}
