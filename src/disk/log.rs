//! The write-ahead log: batches in zero-filled segments, one `fdatasync` each.
//!
//! Nothing is overwritten. A batch replaces records by starting at an earlier position, and carries
//! the whole standing, so any run of segments that reaches back to the snapshot is a complete log.

use super::segment::{self, HEADER, Head};
use super::{DiskError, File, Folder, numbered, snapshot};
use crate::replica::{Batch, Identity, Record, Recovered, Standing, Vn, mix};
use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

const PREFIX: &str = "log-";
const TEMPORARY: &str = "log.tmp";

pub struct Log {
    folder: Arc<dyn Folder>,
    segment_size: usize,
    /// Each segment's number and the last position that it ever held.
    segments: VecDeque<(u64, Vn)>,
    tail: Option<Tail>,
    /// The frames that hold present records, in order.
    spans: VecDeque<Span>,
    frame: Vec<u8>,
}

struct Tail {
    file: Box<dyn File>,
    head: Head,
    end: usize,
}

struct Span {
    first: Vn,
    last: Vn,
    segment: u64,
    offset: u32,
    length: u32,
}

fn name(number: u64) -> String {
    format!("{PREFIX}{number:012}")
}

fn decode(file: &str, offset: usize, frame: &[u8]) -> Result<Batch, DiskError> {
    let batch: Option<Batch> = segment::payload(frame).and_then(|payload| postcard::from_bytes(payload).ok());
    let batch = batch.filter(|batch| (1..1 << 60).contains(&batch.first));
    batch.ok_or_else(|| DiskError::damaged(file, offset as u64, "a batch cannot be read"))
}

impl Log {
    /// Reads the log back and joins it to the newest snapshot. An empty folder gets `blank` as its
    /// standing, synced before this returns. Segments start small and grow to `segment_size`.
    pub fn open(folder: Arc<dyn Folder>, segment_size: usize, blank: Standing) -> Result<(Log, Recovered), DiskError> {
        let base = snapshot::newest_base(&*folder)?;
        let numbers = numbered(&*folder, PREFIX)?;
        let mut log = Log {
            folder,
            segment_size,
            segments: VecDeque::new(),
            tail: None,
            spans: VecDeque::new(),
            frame: Vec::new(),
        };
        // A crash while old segments were being removed may leave some behind a gap. They are not needed.
        let start = numbers.windows(2).rposition(|pair| pair[0] + 1 != pair[1]).map_or(0, |gap| gap + 1);
        log.segments.extend(numbers[..start].iter().map(|&number| (number, 0)));

        let mut whole =
            Batch { standing: Standing { history: base.history, ..blank }, first: base.at.vn + 1, ..Batch::default() };
        for (index, &number) in numbers[start..].iter().enumerate() {
            log.replay(number, &mut whole, index == 0, start + index + 1 == numbers.len())?;
        }
        let Batch { standing, commit, floor, first, mut records } = whole;
        if floor > base.at.vn || first > base.at.vn + 1 || standing.identity == Identity::default() {
            let oldest = name(numbers.get(start).copied().unwrap_or(0));
            return Err(DiskError::damaged(&oldest, 0, "the snapshot or segment that comes before it is missing"));
        }
        // Until a batch has been written on top of the snapshot, the log may belong to a history that the snapshot replaced.
        let covered = (base.at.vn + 1 - first) as usize;
        let fits = floor == base.at.vn
            || covered == 0
            || records.get(covered - 1).is_some_and(|last| last.term == base.at.term);
        records.drain(..if fits { covered.min(records.len()) } else { records.len() });

        log.folder.sync()?;
        let next = base.at.vn + 1 + records.len() as u64;
        log.append(&Batch { standing, commit, floor: base.at.vn, first: next, records: Vec::new() })?;
        Ok((log, Recovered { standing, base, records, commit }))
    }

    /// Folds one segment's batches into `whole`.
    fn replay(&mut self, number: u64, whole: &mut Batch, oldest: bool, newest: bool) -> Result<(), DiskError> {
        let (name, file) = (name(number), self.folder.open(&name(number))?);
        let bytes = file.read(0, u32::MAX.into())?;
        let scan = segment::scan(&name, &bytes)?;
        if let Some(before) = self.tail.as_ref().filter(|before| before.end != scan.head.previous_end as usize) {
            return Err(DiskError::damaged(&self::name(number - 1), before.end as u64, "its last batches are lost"));
        }
        self.segments.push_back((number, 0));
        for (index, range) in scan.frames.iter().enumerate() {
            let batch = decode(&name, range.start, &bytes[range.clone()])?;
            self.index(&batch, range.start, range.len());
            match batch.first.checked_sub(whole.first).filter(|&kept| kept <= whole.records.len() as u64) {
                Some(kept) if !(oldest && index == 0) => whole.records.truncate(kept as usize),
                _ => (whole.first, whole.records) = (batch.first, Vec::new()),
            }
            whole.records.extend(batch.records);
            (whole.standing, whole.commit, whole.floor) = (batch.standing, batch.commit, batch.floor);
        }
        if let Some(last) = scan.frames.last().filter(|_| newest) {
            // After a failed sync the kernel may show a batch that the disk never got, so the last one is written again.
            let mut mended = bytes[last.clone()].to_vec();
            mended.resize(scan.used.max(scan.end) - last.start, 0);
            file.write_at(last.start as u64, &mended)?;
            file.sync()?;
        }
        self.tail = Some(Tail { file, head: scan.head, end: scan.end });
        Ok(())
    }

    /// Writes and syncs a batch. After an error the log must be opened anew.
    pub fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let mut frame = std::mem::take(&mut self.frame);
        frame.clear();
        frame.resize(HEADER, 0);
        let mut frame = postcard::to_io(batch, frame).map_err(io::Error::other)?;
        let length = segment::framed_size(frame.len() - HEADER);
        let tail = match self.tail.take() {
            Some(mut tail) if tail.end + length <= tail.head.size as usize => {
                segment::seal(&mut frame, tail.head.salt, tail.end);
                tail.file.write_at(tail.end as u64, &frame)?;
                tail.file.sync()?;
                tail.end += length;
                tail
            }
            full => self.begin_segment(full, &mut frame, batch.standing.identity)?,
        };
        self.index(batch, tail.end - length, length);
        self.tail = Some(tail);
        if frame.capacity() <= self.segment_size {
            self.frame = frame;
        }
        Ok(())
    }

    /// Forgets the segments that a snapshot at `floor` replaces, once a batch has recorded that floor.
    /// Returns their names, since removing files is slow and the caller can do it aside.
    pub fn retire(&mut self, floor: Vn) -> Vec<String> {
        let old =
            self.segments.iter().take(self.segments.len().saturating_sub(1)).take_while(|old| old.1 <= floor).count();
        while self.spans.front().is_some_and(|span| span.last <= floor) {
            self.spans.pop_front();
        }
        self.segments.drain(..old).map(|(number, _)| name(number)).collect()
    }

    fn begin_segment(&mut self, full: Option<Tail>, frame: &mut Vec<u8>, identity: Identity) -> io::Result<Tail> {
        let number = self.segments.back().map_or(1, |newest| newest.0 + 1);
        let salt = mix(identity.0 ^ number) as u32;
        segment::seal(frame, salt, segment::first_offset());
        let end = segment::first_offset() + frame.len();
        let grown =
            full.as_ref().map_or(self.segment_size / 64, |full| 4 * full.head.size as usize).min(self.segment_size);
        // Filling with zeros saves little on batches this large, and would double what is written.
        let size = if end > self.segment_size / 8 { end } else { grown.max(end) };
        let head = Head {
            salt,
            size: u32::try_from(size).map_err(io::Error::other)?,
            previous_end: full.map_or(0, |full| full.end as u32),
        };
        let file = self.folder.create(TEMPORARY)?;
        let mut out = super::Appender(&*file, 0);
        out.write_all(&head.encode())?;
        out.write_all(frame)?;
        // Small writes keep the kernel's cache in small pieces, so that a later sync writes back only what changed.
        const ZEROS: [u8; 1 << 14] = [0; 1 << 14];
        for offset in (end..size).step_by(ZEROS.len()) {
            file.write_at(offset as u64, &ZEROS[..ZEROS.len().min(size - offset)])?;
        }
        self.folder.publish(&*file, TEMPORARY, &name(number))?;
        self.segments.push_back((number, 0));
        Ok(Tail { file, head, end })
    }

    fn index(&mut self, batch: &Batch, offset: usize, length: usize) {
        while self.spans.back().is_some_and(|span| span.first >= batch.first) {
            self.spans.pop_back();
        }
        if let Some(span) = self.spans.back_mut() {
            span.last = span.last.min(batch.first - 1);
        }
        let (first, last) = (batch.first, batch.first + batch.records.len() as u64 - 1);
        let Some((segment, highest)) = self.segments.back_mut() else { return };
        *highest = last.max(*highest);
        if last >= first {
            self.spans.push_back(Span { first, last, segment: *segment, offset: offset as u32, length: length as u32 });
        }
    }

    /// Records from `first` up to `last`, stopping after about `bytes`. None if the log no longer has `first`.
    pub fn fetch(&self, first: Vn, last: Vn, bytes: usize) -> Result<Vec<Record>, DiskError> {
        let (mut records, mut size) = (Vec::new(), 0);
        for span in self.spans.range(self.spans.partition_point(|span| span.last < first)..) {
            let next = first + records.len() as u64;
            if span.first > next || next > last || size >= bytes {
                break;
            }
            let name = name(span.segment);
            let frame = self.folder.open(&name)?.read(span.offset.into(), span.length.into())?;
            let batch = decode(&name, span.offset as usize, &frame)?;
            for (_, record) in (span.first..=span.last.min(last)).zip(batch.records).filter(|(vn, _)| *vn >= next) {
                if size < bytes {
                    size += record.size();
                    records.push(record);
                }
            }
        }
        Ok(records)
    }

    /// Renames a damaged copy's files out of the way, so that the folder opens blank and nothing is destroyed.
    pub fn set_aside(folder: &dyn Folder) -> io::Result<()> {
        let mut names = folder.list()?;
        names.sort();
        folder.create(Log::DAMAGE_MARK)?;
        folder.sync()?;
        for name in names.iter().filter(|name| name.starts_with(PREFIX) || name.starts_with(snapshot::PREFIX)) {
            folder.rename(name, &format!("damaged-{name}"))?;
        }
        folder.sync()?;
        folder.remove(Log::DAMAGE_MARK)?;
        folder.sync()
    }

    /// Present while [`Log::set_aside`] is under way.
    pub const DAMAGE_MARK: &str = "damage-found";

    /// Like [`Log::open`], but a damaged copy is set aside and starts again under `identity`. Also returns the damage.
    pub fn open_or_repair(
        folder: &Arc<dyn Folder>,
        segment_size: usize,
        identity: Identity,
    ) -> Result<(Log, Recovered, Option<DiskError>), DiskError> {
        let names = folder.list()?;
        if names.iter().any(|name| name == Log::DAMAGE_MARK) {
            Log::set_aside(&**folder)?;
        }
        let repairing = names.iter().any(|name| name.starts_with("damage"));
        let open = |repairing: bool| {
            Log::open(folder.clone(), segment_size, Standing { identity, repairing, ..Standing::default() })
        };
        match open(repairing) {
            Ok((log, recovered)) => Ok((log, recovered, None)),
            Err(damage @ DiskError::Damaged { .. }) => {
                Log::set_aside(&**folder)?;
                open(true).map(|(log, recovered)| (log, recovered, Some(damage)))
            }
            Err(other) => Err(other),
        }
    }
}
