//! Bugs that tests switch on to show that the checkers can fail. Outside tests there is no switch.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    NoJointStep,
    NoJointStepForOneSite,
    TakeoverByWriteQuorum,
    ReadByOwnRule,
    ChangeBeforeCommit,
    ChangeCountsOnSilentSite,
    AckBeforeSync,
    ReadDuringCommand,
    LeaseAgedBeforeRenewal,
    RightsCheckedOnlyOnEntry,
    JudgeByEarlierControls,
    UpgradeWithoutEverySite,
    IgnoreEndMark,
    ForgetCachedEndMark,
    FramesShareBlocks,
    TrustCacheAfterFailedSync,
    IgnoreRollback,
    CreateWithoutListening,
    VouchBeforeSync,
    VouchAheadOfData,
    WitnessMovesBack,
    CommitWithoutCopies,
    ReuseSegmentWithValues,
    ListUnsyncedPacks,
}

#[cfg(test)]
thread_local! {
    pub static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

#[cfg(test)]
pub fn planted(bug: Bug) -> bool {
    PLANTED.get() == Some(bug)
}

#[cfg(not(test))]
pub const fn planted(_: Bug) -> bool {
    false
}
