//! A hook before Postgres's allocations, once for each megabyte, which can make one fail.
//!
//! Postgres has no such hook. But its memory contexts get their blocks from `malloc` and `realloc`,
//! whose addresses the dynamic linker keeps in a table of the executable, and we put ours there.
//! Postgres answers a failure with an ordinary `53200`. Unlike a resource limit, this leaves out
//! every library that would abort on a failure (LLVM, PL/Perl, our own code), and child programs.

use crate::pg::{Local, bytes, cancel, global};
use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};
use pgrx::pg_sys::{self, ErrorContextCallback};
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null_mut, with_exposed_provenance, with_exposed_provenance_mut};
use traffic_control_core::base::size::Bytes;
use traffic_control_core::guards::memory::allocation::STEP;

/// Gets the size of this request, and the sum of the requests since its last call.
pub type Hook = fn(Bytes, Bytes) -> bool;

static ALLOWS: Local<Cell<Hook>> = Local(Cell::new(|_, _| true));
#[unsafe(link_section = ".data.every_statement")]
static ASKED: Local<Cell<usize>> = Local(Cell::new(0));

#[unsafe(link_section = ".text.every_statement")]
unsafe extern "C" fn malloc(size: usize) -> *mut c_void {
    // SAFETY: the call that Postgres made.
    if refuses(size) { null_mut() } else { unsafe { libc::malloc(size) } }
}

unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the call that Postgres made, with a block from `malloc` or null.
    unsafe {
        let growth = size.saturating_sub(libc::malloc_usable_size(block));
        if refuses(growth) { null_mut() } else { libc::realloc(block, size) }
    }
}

#[inline(always)]
fn refuses(size: usize) -> bool {
    ASKED.set(ASKED.get().saturating_add(size));
    ASKED.get() >= STEP as usize && hook_refuses(size)
}

#[cold]
#[inline(never)]
fn hook_refuses(size: usize) -> bool {
    // No machine has more, and sums of such sizes cannot overflow.
    let [size, asked] = [size, ASKED.take()].map(|it| it.min(1 << 48) as Bytes);
    // Interrupts are held under a lightweight lock, and during an abort or the end of a commit.
    let may_fail = global!(CritSectionCount) == 0
        && global!(InterruptHoldoffCount) == 0
        && global!(CurrentMemoryContext) != global!(ErrorContext)
        && !cancel::is_committing();
    let is_refused = may_fail && !ALLOWS.get()(size, asked);
    if is_refused {
        // SAFETY: this thread's `errno`.
        unsafe { *libc::__errno_location() = libc::ENOMEM };
    }
    is_refused
}

/// Has `callback` called for the error that follows a refusal, and perhaps for later messages.
pub fn on_next_error(callback: extern "C-unwind" fn(*mut c_void)) {
    static ENTRY: Local<Cell<ErrorContextCallback>> = Local(Cell::new(ErrorContextCallback {
        previous: null_mut(),
        callback: None,
        arg: null_mut(),
    }));
    let previous = global!(error_context_stack);
    // SAFETY: the entries belong to running frames. Whoever pops the one below ours, or catches the
    // error, drops ours too.
    unsafe {
        let mut entries = std::iter::successors(previous.as_ref(), |it| it.previous.as_ref());
        if !entries.any(|it| std::ptr::eq(it, ENTRY.as_ptr())) {
            ENTRY.set(ErrorContextCallback { previous, callback: Some(callback), arg: null_mut() });
            pg_sys::error_context_stack = ENTRY.as_ptr();
        }
    }
}

/// For the postmaster. `allows` must not panic or call Postgres. Returns whether the hook is in place.
pub fn install(allows: Hook) -> bool {
    unsafe extern "C" fn first(object: *mut dl_phdr_info, _: usize, done: *mut c_void) -> c_int {
        // SAFETY: the first object is the executable, and `done` is the flag below.
        unsafe { *done.cast() = redirect(&*object).is_some() };
        1
    }
    ALLOWS.set(allows);
    let mut done = false;
    if cfg!(all(target_pointer_width = "64", any(target_arch = "x86_64", target_arch = "aarch64")))
    {
        // SAFETY: the callback runs before this returns.
        unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut done).cast()) };
    }
    done
}

/// `Elf64_Rela`: where the dynamic linker puts the address of a symbol.
#[repr(C)]
struct Relocation {
    offset: usize,
    kind: u32,
    symbol: u32,
    addend: usize,
}

/// # Safety
/// `executable` describes a loaded 64-bit little-endian program, whose process has one thread.
unsafe fn redirect(executable: &dl_phdr_info) -> Option<()> {
    // Tags of the dynamic section. A table of relocations has one for its address and one for its size.
    const STRINGS: usize = 5;
    const SYMBOLS: usize = 6;
    const RELOCATION_TABLES: [(usize, usize); 2] = [(23, 2), (7, 8)];

    let base = executable.dlpi_addr as usize;
    let extent =
        |it: &Elf64_Phdr| base + it.p_vaddr as usize..base + (it.p_vaddr + it.p_memsz) as usize;
    // SAFETY: the dynamic linker has read the same tables, which stay mapped.
    unsafe {
        let headers =
            std::slice::from_raw_parts(executable.dlpi_phdr, executable.dlpi_phnum.into());
        let segments = |kind| headers.iter().filter(move |it| it.p_type == kind).map(extent);
        // If the executable's own entry stands for a function, ours would call itself.
        let originals = [libc::malloc as *const (), libc::realloc as *const ()];
        if segments(libc::PT_LOAD).any(|it| originals.iter().any(|at| it.contains(&at.addr()))) {
            return None;
        }
        let dynamic =
            with_exposed_provenance::<[usize; 2]>(segments(libc::PT_DYNAMIC).next()?.start);
        let value = |tag| {
            let mut entries = (0..).map(|at| *dynamic.add(at)).take_while(|it| it[0] != 0);
            entries.find(|it| it[0] == tag).map(|it| it[1])
        };
        // glibc has added the base to these addresses, and musl has not.
        let address = |tag| value(tag).map(|it| if it < base { it + base } else { it });
        let strings = with_exposed_provenance::<c_char>(address(STRINGS)?);
        let symbols = with_exposed_provenance::<Elf64_Sym>(address(SYMBOLS)?);
        let tables = RELOCATION_TABLES.into_iter().filter_map(|(start, size)| {
            let start = with_exposed_provenance::<Relocation>(address(start)?);
            Some(std::slice::from_raw_parts(start, value(size)? / size_of::<Relocation>()))
        });
        let mut done = None;
        for relocation in tables.flatten().filter(|it| it.symbol != 0 && it.addend == 0) {
            let name = (*symbols.add(relocation.symbol as usize)).st_name;
            let ours = match bytes(strings.add(name as usize)) {
                b"malloc" => malloc as *const (),
                b"realloc" => realloc as *const (),
                _ => continue,
            };
            done = Some(overwrite(
                base + relocation.offset,
                ours,
                segments(libc::PT_GNU_RELRO).next(),
            )?);
        }
        done
    }
}

/// # Safety
/// `slot` holds the address of a function of the same type as `function`.
unsafe fn overwrite(
    slot: usize,
    function: *const (),
    read_only: Option<std::ops::Range<usize>>,
) -> Option<()> {
    // SAFETY: the caller's promise. The page gets back the protection that the linker gave it.
    unsafe {
        let size = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let page = |address| address / size * size;
        let is_protected =
            read_only.is_some_and(|it| (page(it.start)..page(it.end)).contains(&slot));
        let protect = |how| {
            !is_protected || libc::mprotect(with_exposed_provenance_mut(page(slot)), size, how) == 0
        };
        protect(libc::PROT_READ | libc::PROT_WRITE).then(|| {
            with_exposed_provenance_mut::<*const ()>(slot).write(function);
            protect(libc::PROT_READ);
        })
    }
}
