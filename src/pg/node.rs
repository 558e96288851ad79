//! Reads Postgres's parse and plan trees.

use super::{bytes, items};
use pgrx::pg_sys::{self, List, NodeTag};
use std::ffi::{CStr, c_char};

/// A node of a valid tree. So every pointer in it is null or valid, for as long as it is.
pub struct Node<'a, T = pg_sys::Node>(&'a T);

impl<T> Clone for Node<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Node<'_, T> {}

impl<T> std::ops::Deref for Node<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0
    }
}

/// A struct that the nodes with these tags have.
pub trait Tagged {
    const TAGS: &[NodeTag];
}

macro_rules! tagged {
    ($($type:ident: $($tag:ident)|+;)*) => {$(
        impl Tagged for pg_sys::$type {
            const TAGS: &[NodeTag] = &[$(NodeTag::$tag),+];
        }
    )*};
}

tagged! {
    IndexStmt: T_IndexStmt; ReindexStmt: T_ReindexStmt; ClusterStmt: T_ClusterStmt;
    RefreshMatViewStmt: T_RefreshMatViewStmt; AlterTableStmt: T_AlterTableStmt;
    RenameStmt: T_RenameStmt; AlterObjectSchemaStmt: T_AlterObjectSchemaStmt;
    CreateTrigStmt: T_CreateTrigStmt; TruncateStmt: T_TruncateStmt; LockStmt: T_LockStmt;
    VacuumStmt: T_VacuumStmt; DropStmt: T_DropStmt;
    Append: T_Append; MergeAppend: T_MergeAppend; SubqueryScan: T_SubqueryScan;
    FunctionScan: T_FunctionScan; Result: T_Result; Limit: T_Limit;
    FieldSelect: T_FieldSelect; RelabelType: T_RelabelType; CoerceViaIO: T_CoerceViaIO;
    OpExpr: T_OpExpr | T_NullIfExpr | T_DistinctExpr; FuncExpr: T_FuncExpr;
    CoalesceExpr: T_CoalesceExpr; MinMaxExpr: T_MinMaxExpr; BoolExpr: T_BoolExpr;
    NullTest: T_NullTest; BooleanTest: T_BooleanTest; CaseExpr: T_CaseExpr; CaseWhen: T_CaseWhen;
    ExplainStmt: T_ExplainStmt; CopyStmt: T_CopyStmt; CreateTableAsStmt: T_CreateTableAsStmt;
    FetchStmt: T_FetchStmt; Integer: T_Integer; Boolean: T_Boolean; String: T_String;
    CreateStmt: T_CreateStmt; ViewStmt: T_ViewStmt; CreatePolicyStmt: T_CreatePolicyStmt;
    AlterPolicyStmt: T_AlterPolicyStmt; RuleStmt: T_RuleStmt; PartitionCmd: T_PartitionCmd;
    ColumnDef: T_ColumnDef; Constraint: T_Constraint; AlterSeqStmt: T_AlterSeqStmt;
}

impl<'a, T> Node<'a, T> {
    /// # Safety
    /// `node` is null, or in a valid tree that stays as it is for `'a`.
    #[inline]
    pub unsafe fn new(node: *const T) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { node.as_ref() }.map(Self)
    }

    #[inline]
    pub fn as_ptr(self) -> *mut T {
        std::ptr::from_ref(self.0).cast_mut()
    }

    /// As a node of no particular type.
    #[inline]
    pub fn any(self) -> Node<'a> {
        // SAFETY: every node starts with its tag.
        Node(unsafe { &*self.as_ptr().cast() })
    }

    #[inline]
    pub fn tag(self) -> NodeTag {
        self.any().type_
    }

    #[inline]
    pub fn cast<U: Tagged>(self) -> Option<Node<'a, U>> {
        // SAFETY: the tag says what the node is.
        U::TAGS.contains(&self.tag()).then(|| Node(unsafe { &*self.as_ptr().cast() }))
    }

    /// The node that one of its fields points to.
    #[inline]
    pub fn child<U>(self, field: impl FnOnce(&T) -> *mut U) -> Option<Node<'a, U>> {
        // SAFETY: see the type.
        unsafe { Node::new(field(self.0)) }
    }

    /// The nodes in one of its lists, which must be a list of `U`.
    #[inline]
    pub fn children<U: 'a, F: FnOnce(&T) -> *mut List>(
        self,
        field: F,
    ) -> impl DoubleEndedIterator<Item = Node<'a, U>> + use<'a, T, U, F> {
        // SAFETY: see the type.
        unsafe { items::<U>(field(self.0)).filter_map(|item| Node::new(item)) }
    }

    pub fn c_str(self, field: impl FnOnce(&T) -> *mut c_char) -> Option<&'a CStr> {
        // SAFETY: see the type.
        Some(field(self.0)).filter(|it| !it.is_null()).map(|it| unsafe { CStr::from_ptr(it) })
    }

    pub fn text(self, field: impl FnOnce(&T) -> *mut c_char) -> &'a [u8] {
        // SAFETY: see the type.
        unsafe { bytes(field(self.0)) }
    }
}
