//! Keeps libtorch's CUDA library linked to any binary that contains this crate.
//!
//! That library registers itself when it is loaded, and nothing calls into it by name. So a linker would drop it, and no
//! GPU would ever be found. A linker's flags do not reach the binary of a user's crate, but the use of a symbol does.

#[cfg(libtorch_has_cuda)]
unsafe extern "C" {
    /// This is `at::cuda::warp_size`. It is never called.
    #[link_name = "_ZN2at4cuda9warp_sizeEv"]
    fn warp_size() -> std::ffi::c_int;
}

pub(crate) fn keep_cuda_linked() {
    #[cfg(libtorch_has_cuda)]
    std::hint::black_box(warp_size as *const ());
}
