! The few names of FTorch that a generated module uses, with no torch behind them. Each call
! appends its input to sent.bin, and answers with the next array of replies.bin while there is one.
module ftorch
  use, intrinsic :: iso_fortran_env, only: real32
  implicit none
  integer, parameter :: torch_kCPU = 0

  type :: torch_model
    integer :: sent, replies
  end type torch_model

  type :: torch_tensor
    real(real32), pointer :: values(:, :) => null()
  end type torch_tensor

  interface torch_delete
    module procedure delete_model, delete_tensor
  end interface torch_delete

contains

  subroutine torch_model_load(model, filename, device_type)
    type(torch_model), intent(out) :: model
    character(*), intent(in) :: filename
    integer, intent(in) :: device_type

    if (device_type /= torch_kCPU .or. index(filename, "model.pt") == 0) error stop 3
    open (newunit=model%sent, file="sent.bin", access="stream", status="replace")
    open (newunit=model%replies, file="replies.bin", access="stream", status="old")
  end subroutine torch_model_load

  subroutine torch_tensor_from_array(tensor, data_in, device_type)
    type(torch_tensor), intent(out) :: tensor
    real(real32), intent(in), pointer, contiguous :: data_in(:, :)
    integer, intent(in) :: device_type

    if (device_type /= torch_kCPU) error stop 3
    tensor%values => data_in
  end subroutine torch_tensor_from_array

  subroutine torch_model_forward(model, inputs, outputs)
    type(torch_model), intent(in) :: model
    type(torch_tensor), intent(in) :: inputs(:), outputs(:)
    integer :: status

    outputs(1)%values = 0
    read (model%replies, iostat=status) outputs(1)%values
    if (status == 0) write (model%sent) inputs(1)%values
  end subroutine torch_model_forward

  subroutine delete_model(model)
    type(torch_model), intent(inout) :: model

    close (model%sent)
    close (model%replies)
  end subroutine delete_model

  subroutine delete_tensor(tensor)
    type(torch_tensor), intent(inout) :: tensor

    tensor%values => null()
  end subroutine delete_tensor

end module ftorch
